import gc
import json

import pytest
import torch
import transformers as hf

from flora_hf import Flora
from flora_hf.app.cli.main import main
from flora_hf.app.cli.plan import describe
from flora_hf.app.models.lora import add_lora
from flora_hf.app.plan import advice, scans, search
from flora_hf.app.plan.batches import BatchSplit, packed_split
from flora_hf.app.plan.capacity import usable
from flora_hf.app.plan.methods import METHODS, Method
from flora_hf.app.plan.predict import build_without_weights, predict
from flora_hf.app.plan.workload import Workload
from flora_hf.app.recipe.callbacks.memory import PeakMemory
from flora_hf.compat.fake_operations import FakeOperations
from flora_hf.compat.tensors import MemoryOnlyMode
from flora_hf.compat.transformers import checkpointing_option, enable_checkpointing
from flora_hf.lean import eager_attention, mlp, recurrent
from flora_hf.messages import parse_size
from tests import tiny
from tests.packing.parity import packed_trainer

SHAPES = {
    "gpt2": {"n_embd": 96, "n_layer": 6, "vocab_size": 2000, "attn_pdrop": 0.1},
    "t5": {"d_model": 96, "d_ff": 256, "num_layers": 5, "vocab_size": 2000, "dropout_rate": 0.1},
    "llama": {"hidden_size": 96, "intermediate_size": 256, "num_hidden_layers": 6, "vocab_size": 2000},
}
BY_NAME = {method.name: method for method in METHODS}


@pytest.mark.parametrize(
    ("name", "method", "checkpointing", "autocast"),
    [
        ("gpt2", "adafactor", False, None),
        ("gpt2", "flora:rank=32", False, None),
        ("t5", "flora:rank=8,embeddings=true", False, None),
        ("llama", "adamw", False, None),
        ("llama", "lora:32", True, None),
        ("llama", "flora:rank=32,embeddings=true", True, "bfloat16"),
    ],
)
def test_prediction_is_within_a_tenth_of_the_trainers_peak(name, method, checkpointing, autocast, tmp_path):
    model, method = tiny.build(name, **SHAPES[name]), BY_NAME[method]
    workload = Workload(2, 48, 48, checkpointing, "cpu", autocast, accumulation=2)
    predicted = predict(build_without_weights(model.config, torch.float32), method, workload)

    model = add_lora(model, method.lora_rank) if method.lora_rank else model
    rows = [{"input_ids": row, "labels": row} for row in torch.randint(2000, (8, 48))]
    flags = {"optim": method.optim, "optim_args": str(method.options), checkpointing_option(): checkpointing}
    run = tiny.trainer(tmp_path, model, rows, max_steps=2, remove_unused_columns=False, bf16=bool(autocast), **flags)
    gc.collect()  # the profiler would take the frees of earlier tests off the peak
    with PeakMemory(model) as measured:
        run.train()
    assert predicted.weights == measured.resting
    assert predicted.peak == pytest.approx(measured.bytes, rel=0.1)


@pytest.mark.parametrize(
    ("name", "optim_args", "checkpointing"),
    [("llama", "rank=8,tiles=false", False), ("llama", "rank=8", True), ("bloom", "rank=8", False)],
)
def test_so_it_is_for_packed_rows_and_for_a_model_that_pads_them(
    name, optim_args, checkpointing, tmp_path, monkeypatch
):
    monkeypatch.setattr(mlp, "TILE_TOKENS", (64, 64))
    config = hf.AutoConfig.for_model(name, **SHAPES["llama"], num_attention_heads=4, num_key_value_heads=4)
    model, split = hf.AutoModelForCausalLM.from_config(config), packed_split(BatchSplit(8, 1), [48], 200)
    workload = Workload(**split._asdict(), seq_len=48, target_len=48, checkpointing=checkpointing, device="cpu")
    predicted = predict(build_without_weights(config, torch.float32), Method.flora(optim_args), workload)
    rows = [{"input_ids": row, "labels": row} for row in torch.randint(2000, (8, 48))]
    run = packed_trainer(tmp_path, model, rows, 200, optim_args=optim_args, **{checkpointing_option(): checkpointing})
    gc.collect()
    with PeakMemory(model) as measured:
        run.train()
    assert predicted.peak - predicted.weights == pytest.approx(measured.bytes - measured.resting, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "checkpointing"),
    [
        ("gpt_oss", "flora:rank=8,embeddings=true", True),
        ("qwen3_5_text", "flora:rank=8,embeddings=true", False),
        ("qwen3_5_text", "adamw", False),
    ],
)
def test_so_it_is_for_blocks_of_several_kinds_with_experts_sinks_or_scans(name, method, checkpointing, monkeypatch):
    monkeypatch.setattr(eager_attention, "BLOCK_SCORES", 0)
    for module in (recurrent, scans):
        monkeypatch.setattr(module, "SEGMENT_TOKENS", 64)
    kinds = ["linear_attention" if name == "qwen3_5_text" else "sliding_attention"] * 2 + ["full_attention"]
    model, method = tiny.build_family(name, num_hidden_layers=6, layer_types=kinds * 2), BY_NAME[method]
    workload, ids = Workload(1, 256, 256, checkpointing, "cpu"), torch.randint(tiny.VOCAB, (1, 256))
    predicted = predict(build_without_weights(model.config, torch.float32), method, workload)

    if checkpointing:
        enable_checkpointing(model)
    gc.collect()
    with PeakMemory(model) as measured:
        if method.optim == "flora":
            optimizer = Flora(model, chunked_loss=True, **dict(method.options.named))
        else:
            optimizer = torch.optim.AdamW(model.parameters(), fused=True)
        model(ids, labels=ids, use_cache=False).loss.backward()
        optimizer.step()
    assert predicted.peak == pytest.approx(measured.bytes, rel=0.1)


def test_repeated_operations_on_fake_tensors_give_what_torch_gives():
    def describe(run):
        base, other = torch.empty(4, 6), torch.empty(6, 4, dtype=torch.bfloat16).T
        results = [run(aten.mul.Tensor, (other, number), {}) for number in (2, 2.0)]
        results += [run(aten.mul.Tensor, (torch.empty(2, dtype=torch.long), number), {}) for number in (2, 2.0)]
        results += [run(aten.select.int, (part, 0, 1), {}) for part in run(aten.split.Tensor, (base, 2), {})]
        results += [*run(aten.max.dim, (base, 1), {}), run(aten.add_.Tensor, (base, other), {})]
        results += [run(aten.neg.out, (base,), {"out": out}) for out in (torch.empty(0), base)]
        return [
            (one.shape, one.stride(), one.storage_offset(), one.dtype, one.untyped_storage() is base.untyped_storage())
            for one in results
        ]

    aten = torch.ops.aten
    with MemoryOnlyMode():
        expected, operations = describe(lambda func, args, kwargs: func(*args, **kwargs)), FakeOperations()
        assert describe(operations.run) == describe(operations.run) == expected


def test_an_embeddings_rows_grow_with_the_accumulation_until_they_are_dense():
    config = hf.LlamaConfig(**{**SHAPES["llama"], "num_hidden_layers": 1}, num_attention_heads=2)
    model, row = build_without_weights(config, torch.float32), 96 * 4
    one, four, many = (
        predict(model, BY_NAME["flora:rank=32"], Workload(1, 100, 100, False, "cpu", accumulation=count)).gradients
        for count in (1, 4, 99)
    )
    assert (four - one, many - one) == (300 * row, (2000 - 101) * row)


_PREDICTIONS = {}


def _predict_once(model, *setting):
    return _PREDICTIONS.get(setting) or _PREDICTIONS.setdefault(setting, predict(model, *setting))


@pytest.fixture
def plan(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(advice, "METHODS", [BY_NAME[name] for name in ("adamw", "flora:rank=32", "lora:32")])
    monkeypatch.setattr(search, "predict", _predict_once)
    hf.LlamaConfig(**{**SHAPES["llama"], "num_hidden_layers": 2}, num_attention_heads=2).save_pretrained(tmp_path)

    def run(*flags):
        main(["plan", str(tmp_path), "--seq-len", "256", *flags])
        return capsys.readouterr().out

    return run


def test_memory_names_the_best_setting_that_fits_with_headroom_or_the_shortfall(plan):
    adamw, flora, _ = json.loads(plan("--json"))["methods"]
    assert adamw["state"] >= 2 * adamw["gradients"] > 2 * flora["gradients"]
    assert json.loads(plan("--memory", "1GiB", "--batch-size", "1", "--json"))["best"] == adamw
    text = plan("--memory", f"{flora['peak'] / 1000}KiB")
    assert "\n* flora:rank=256 + checkpointing " in text
    assert text.partition("\nWith --memory alone")[0].endswith(
        "--optim flora --optim_args rank=256 --per_device_train_batch_size 1 --gradient_accumulation_steps 16 "
        f"--{checkpointing_option()} true --dtype float32\n"
    )
    nothing = json.loads(plan("--memory", "1MiB", "--json"))
    assert (nothing["fits"], nothing["short_by"]) == (False, nothing["smallest"]["peak"] - nothing["usable"])
    assert "Nothing fits in 1.0 MiB" in describe(nothing)


def test_some_of_a_gpus_memory_is_left_free(monkeypatch):
    monkeypatch.setattr("flora_hf.app.plan.capacity.has_expandable_segments", lambda: True)
    assert 20 * 2**30 < usable(24 * 2**30, "gpu") < 22 * 2**30
    assert 6.5 * 2**30 < usable(8 * 2**30, "gpu") < 7 * 2**30


def test_a_gpus_kernels_keep_less_for_dropout():
    model = build_without_weights(tiny.build("gpt2", attn_pdrop=0.1).config, torch.float32)
    cpu, gpu = (predict(model, BY_NAME["adamw"], Workload(2, 64, 64, False, device)) for device in ("cpu", "gpu"))
    assert gpu.activations < cpu.activations - 2 * 2 * (2 * 2 * 64 * 64 * 4)


def test_sizes():
    assert [parse_size(text) for text in ("24GiB", "1.5 gb", "8M")] == [24 * 2**30, 1_500_000_000, 8 * 2**20]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--memory 24", "'24' is not a size"),
        ("--batch-size 0", "'0' is not an integer"),
        ("--seq-len 9999", "positions"),
    ],
)
def test_bad_flag_is_one_line(flags, message, plan, capsys):
    with pytest.raises(SystemExit):
        plan(*flags.split())
    assert message in capsys.readouterr().err


def test_unknown_model_is_one_line(tmp_path, capsys):
    hf.ViTConfig().save_pretrained(tmp_path / "vit")
    for model, message in ((tmp_path, "Could not load the model"), (tmp_path / "vit", "'vit' is neither")):
        with pytest.raises(SystemExit):
            main(["plan", str(model)])
        assert message in capsys.readouterr().err
