"""The search runs on a model of memory that is simple enough to check by hand, and once on real traces."""

from functools import cache

import pytest
import torch
import transformers as hf

from flora_hf.app.plan import search
from flora_hf.app.plan.batches import packed_splits, possible_splits
from flora_hf.app.plan.capacity import needed
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.offloading import offload
from flora_hf.app.plan.predict import build_without_weights, predict
from flora_hf.app.plan.search import Search
from flora_hf.app.plan.storing import Storing
from flora_hf.app.plan.trace import Prediction
from flora_hf.app.plan.workload import Workload
from flora_hf.compat.transformers import checkpointing_option
from flora_hf.messages import format_bytes
from tests import tiny

GIB = 2**30
CHECKPOINTING = checkpointing_option()
LLAMA_8B = hf.LlamaConfig(
    vocab_size=128256, hidden_size=4096, intermediate_size=14336, num_attention_heads=32, num_key_value_heads=8,
    num_hidden_layers=32, dtype="bfloat16",
)  # fmt: skip
WEIGHTS = 2 * 8_030_261_248


@cache
def llama_8b():
    return build_without_weights(LLAMA_8B, torch.bfloat16)


def checkpointing_in(options):
    kwargs = options.get(f"{CHECKPOINTING}_kwargs", {})
    if "every_n_layers" in kwargs:
        return f"1 in {kwargs['every_n_layers']}"
    return "host" if kwargs.get("offload") else options[CHECKPOINTING]


@pytest.fixture
def choose(monkeypatch):
    """Beside the weights: 1 GiB for rank 256, 2 for dense embeddings, and for each row 4, 1 or 0.5, and 0.5 untiled.

    With some layers checkpointed, a row takes their share of 1, and the others' share of 4.
    """

    def predict(model, method, workload):
        config = method.options.config
        gradients = GIB * config.rank // 256 + 2 * GIB * (not config.embeddings)
        row = GIB // 2 if workload.host_checkpoints else GIB if workload.checkpointing else 4 * GIB
        row += (4 * GIB - row) * (workload.every_n_layers - 1) // workload.every_n_layers
        activations = (row + GIB // 2 * (not config.tiles)) * workload.tokens // workload.seq_len
        weights = sum(map(Storing.of(model, method).nbytes, model.parameters()))
        return Prediction(weights, gradients, 0, activations, 0, GIB * workload.host_checkpoints, False)

    def run(
        spare,
        optim_args="",
        seq_len=512,
        micro_batch=None,
        accumulation=None,
        host_memory=32 * GIB,
        lengths=(),
        **limits,
    ):
        limits.setdefault("may_use_8_bits", False)
        workload, splits = Workload(1, seq_len, seq_len, False, "gpu"), possible_splits(12, micro_batch, accumulation)
        splits = packed_splits(splits[0], lengths, seq_len) if lengths else splits
        memory = needed(WEIGHTS + spare * GIB, "gpu")
        return Search(llama_8b(), workload, splits, memory, host_memory, **limits).best(Method.flora(optim_args))

    monkeypatch.setattr(search, "predict", predict)
    return run


@pytest.mark.parametrize(
    ("spare", "given", "expected"),
    [
        (51, {}, ("", 12, 1, False)),
        (20, {}, ("", 4, 3, False)),
        (12, {}, ("tiles=false", 6, 2, True)),
        (8, {}, ("", 4, 3, True)),
        (12, {"optim_args": "tiles=true"}, ("embeddings=true,tiles=true", 4, 3, "1 in 2")),
        (14, {"optim_args": "embeddings=false", "micro_batch": 3}, ("embeddings=false,tiles=false", 3, 4, "1 in 3")),
        (12, {"accumulation": 4, "may_set_checkpointing_kwargs": False}, ("tiles=false", 3, 4, True)),
        (12, {"seq_len": 2048}, ("tiles=false", 2, 6, False)),
        (3.6, {}, ("", 1, 12, "host")),
        (3.6, {"host_memory": 2 * GIB}, ("embeddings=true", 2, 6, True)),
        (1.1, {}, ("rank=128,embeddings=true", 1, 12, "host")),
        (12, {"may_checkpoint": False}, ("", 2, 6, False)),
        (12, {"micro_batch": 1}, ("", 1, 12, False)),
        (12, {"accumulation": 4}, ("embeddings=true,tiles=false", 3, 4, "1 in 3")),
        (3.1, {"optim_args": "embeddings=false,seed=3"}, ("rank=128,embeddings=false,seed=3", 1, 12, "host")),
        (3.1, {"optim_args": "rank=512"}, ("rank=512,embeddings=true", 1, 12, True)),
    ],
)
def test_it_gives_up_speed_before_rank_and_keeps_the_batch_and_what_was_given(choose, spare, given, expected):
    found = choose(spare, **given)
    settings = found.options
    assert found.offloading is None
    assert expected == (
        settings.get("optim_args", ""),
        settings["per_device_train_batch_size"],
        settings["gradient_accumulation_steps"],
        checkpointing_in(settings),
    )


@pytest.mark.parametrize(
    ("spare", "tokens", "optim_args", "checkpointing"),
    [(60, 4096, "tiles=false", False), (13, 2048, "tiles=false", False),
     (11.5, 2048, "embeddings=true,tiles=false", False),
     (9.5, 2048, "embeddings=true,tiles=false", "1 in 8"), (8.1, 2048, "embeddings=true,tiles=false", "1 in 3"),
     (6, 2048, "embeddings=true", "1 in 2"), (5.1, 2048, None, True)],
)  # fmt: skip
def test_packed_rows_are_recomputed_only_as_far_as_memory_demands(choose, spare, tokens, optim_args, checkpointing):
    options = choose(spare, seq_len=1024, lengths=[300]).options
    assert (options["per_device_train_batch_size"], options["gradient_accumulation_steps"]) == (12, 1)
    assert (options["micro_batch_tokens"], options.get("optim_args")) == (tokens, optim_args)
    assert checkpointing_in(options) == checkpointing


@pytest.mark.parametrize(
    ("spare", "host", "given", "chosen", "is_offloaded"),
    [
        (1.2, 32, "", "rank=128,embeddings=true", False),
        (-2, 32, "", "embeddings=true,weight_bits=8", False),
        (-2, 32, "weight_bits=16", "weight_bits=16", True),
        (-2, 32, "beta1=0.9", "beta1=0.9", True),
        (-10, 32, "", "embeddings=true,weight_bits=8", True),
        (-10, 8.5, "", "rank=128,embeddings=true,weight_bits=8", True),  # which spares the disk
    ],
)
def test_8_bits_come_after_the_rank_and_before_offloading(choose, spare, host, given, chosen, is_offloaded):
    found = choose(spare, given, micro_batch=1, host_memory=int(host * GIB), may_use_8_bits=True)
    assert (str(found.method.options.without("tiles")), bool(found.offloading)) == (chosen, is_offloaded)
    assert not (found.offloading and found.offloading.disk_weights)


def test_offloaded_weights_cross_the_bus_for_each_packed_micro_batch(choose):
    packed, padded = (choose(-5, seq_len=1024, **given) for given in ({"lengths": [300]}, {}))
    assert (packed.workload.tokens, packed.workload.micro_batches, padded.workload.micro_batches) == (4096, 1, 3)
    away = packed.offloading.host_weights
    assert 2.5 * away < packed.offloading.bus_bytes <= 3 * away


def test_weights_leave_the_gpu_when_nothing_else_fits(choose):
    found = choose(-8).offloading
    assert {found.device_map[name] for name in ("model.layers.31", "lm_head")} == {"cpu"}
    assert found.device_map["model.norm"] == 0
    assert "cross the bus" in found.describe(Workload(1, 8, 8, True, "gpu"))
    assert set(choose(-8, host_memory=8 * GIB).offloading.device_map.values()) == {0, "cpu", "disk"}


def test_a_model_without_a_last_norm_still_keeps_a_module_on_the_gpu():
    model = build_without_weights(hf.OPTConfig(do_layer_norm_before=False), torch.float32)
    prediction, workload = Prediction(GIB, 0, 0, 0, 0, 0, False), Workload(1, 8, 8, True, "gpu")
    assert 0 in offload(model, prediction, workload, 0, 32 * GIB).device_map.values()


def test_the_defaults_train_an_8b_model_on_4096_tokens_in_20_gib():
    model, workload = (
        build_without_weights(LLAMA_8B, torch.bfloat16),
        Workload(1, 4096, 4096, True, "gpu", accumulation=8),
    )
    assert WEIGHTS < predict(model, Method.flora(), workload).peak <= 20 * GIB


def test_a_cpu_also_needs_memory_for_the_block_that_it_edits():
    model = build_without_weights(LLAMA_8B, torch.bfloat16)
    model.model.embed_tokens = model.lm_head = None
    block = sum(weight.nbytes for weight in model.model.layers[0].parameters() if weight.ndim == 2)
    prediction = Prediction(32 * block, 0, 0, 0, 0, 0, False)
    gpu, cpu = (offload(model, prediction, Workload(1, 8, 8, True, device), 0, GIB) for device in ("gpu", "cpu"))
    assert (gpu.peak, cpu.peak) == (2 * block, 3 * block)
    assert f"The process needs {format_bytes(cpu.host_peak)}" in cpu.describe(Workload(1, 8, 8, True, "cpu"))


def test_it_finds_nothing_where_nothing_fits(choose):
    assert choose(-14) is choose(-8, may_offload=False) is None
    assert choose(1, micro_batch=12, may_checkpoint=False) is None
    assert choose(1.1, may_lower_rank=False, may_offload=False) is None


def test_a_classifier_is_planned_and_the_run_finds_all_as_it_was():
    config = hf.DistilBertConfig(dim=32, hidden_dim=64, n_layers=1, n_heads=2, vocab_size=99, num_labels=3)
    before = config.to_dict(), torch.get_rng_state()
    model = build_without_weights(config, torch.float32, hf.AutoModelForSequenceClassification)
    found = Search(model, Workload(1, 16, 16, False, "cpu"), possible_splits(2), GIB, None).best(Method.flora())
    assert found.options == {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 1, CHECKPOINTING: False}
    assert config.to_dict() == before[0]
    assert torch.equal(torch.get_rng_state(), before[1])


@pytest.mark.parametrize("name", ["llama", "gpt2", "t5"])
def test_the_device_map_loads_and_trains(name, tmp_path):
    model = tiny.build(name)
    model.save_pretrained(tmp_path / "model")
    skeleton, workload = build_without_weights(model.config, torch.float32), Workload(1, 4, 4, False, "cpu")
    found = (
        Search(skeleton, workload, possible_splits(1), 1, GIB)
        .smallest(Method.flora("rank=2,weight_bits=16"))
        .offloading
    )
    loaded = type(model).from_pretrained(tmp_path / "model", device_map=found.device_map, offload_folder=tmp_path)
    offloaded = sum(weight.nbytes for weight in set(model.parameters()) if weight.ndim == 2)
    assert found.disk_weights == offloaded
    assert all(weight.is_meta for weight in loaded.parameters() if weight.ndim == 2)
    tiny.trainer(tmp_path / "run", loaded, max_steps=1).train()
    trained = loaded.state_dict()
    assert not any(torch.equal(weight, trained[key]) for key, weight in model.named_parameters() if weight.ndim == 2)
