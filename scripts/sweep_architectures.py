"""Checks FLORA against plain autograd on every causal and sequence-to-sequence architecture that builds small.

For each: the loss is unchanged, every sketch is the projected gradient, every weight with a gradient moves, and the
model is unmodified afterwards. That is tried in fp32, under CUDA's autocast, and with the settings of long rows:
tiles, checkpointing, padding and grouped heads. A causal model is also given packed rows with a common start, which
must have the loss and the gradients of rows that go alone.
An architecture that does not train at toy size without FLORA is counted as not built.
"""

import argparse
import copy
import logging
import warnings
from collections import Counter, defaultdict
from contextlib import nullcontext
from typing import Any, NamedTuple
from unittest import mock

import torch
import transformers
from accelerate import Accelerator
from transformers.models.auto import modeling_auto

from flora_hf import Flora
from flora_hf.compat.cuda_autocast import imitating_cuda_autocast
from flora_hf.compat.transformers import enable_checkpointing
from flora_hf.lean import mlp
from flora_hf.lean.forward_override import ForwardOverride
from flora_hf.lean.norm import LeanNorm
from flora_hf.optimizer import sketched_model_of
from flora_hf.packing.micro_batches import MicroBatch, pad, rows_of
from flora_hf.packing.packer import Packer

MOST_PARAMETERS = 20_000_000
SIZES = {
    32: "hidden_size d_model n_embd dim embed_dim emb_dim embedding_size word_embed_proj_dim hidden_dim lru_width "
    "attention_hidden_size embedding_dim cross_attention_hidden_size",
    48: "intermediate_size d_ff ffn_dim encoder_ffn_dim decoder_ffn_dim n_inner moe_intermediate_size dff "
    "ffn_hidden_size shared_expert_intermediate_size shared_intermediate_size intermediate_size_mlp "
    "expert_ffn_hidden_size",
    2: "num_hidden_layers num_layers n_layer n_layers encoder_layers decoder_layers num_decoder_layers "
    "num_encoder_layers num_attention_heads num_heads n_head n_heads num_key_value_heads encoder_attention_heads "
    "decoder_attention_heads num_encoder_attention_heads num_decoder_attention_heads num_experts_per_tok "
    "linear_num_key_heads linear_num_value_heads "
    "moe_topk moe_k num_experts_per_token",
    16: "mamba_d_head head_dim d_kv kv_channels v_head_dim kv_lora_rank "
    "q_lora_rank linear_key_head_dim linear_value_head_dim",
    8: "qk_rope_head_dim qk_nope_head_dim rotary_dim mamba_chunk_size chunk_size",
    4: "mamba_n_heads num_experts num_local_experts n_routed_experts moe_num_experts",
    1: "n_group topk_group first_k_dense_replace pad_token_id bos_token_id eos_token_id decoder_start_token_id",
    128: "vocab_size src_vocab_size tgt_vocab_size decoder_vocab_size vocab_size_per_layer_input",
}
SMALL = {name: size for size, names in SIZES.items() for name in names.split()}
NEEDED = {  # some configs leave these unset, and then fail
    "pad_token_id", "bos_token_id", "eos_token_id", "head_dim", "num_key_value_heads", "num_experts_per_tok",
    "n_routed_experts",
}  # fmt: skip


def shrink(config: Any) -> Any:
    for name, value in list(vars(config).items()):
        if isinstance(value, transformers.PreTrainedConfig):
            shrink(value)
        elif name in SMALL and (type(value) is int or (value is None and name in NEEDED)):
            setattr(config, name, SMALL[name])
        elif name.endswith(("layer_types", "layers_block_type")) and isinstance(value, list):
            setattr(config, name, [value[0], value[-1]])
    if hasattr(config, "qk_rope_head_dim"):
        vars(config).update(
            {name: size for name, size in {"head_dim": 8, "qk_head_dim": 16}.items() if name in vars(config)}
        )
    if config.is_encoder_decoder:
        config.decoder_start_token_id = 1
    return config


class Trial(NamedTuple):
    autocast: bool = False
    long_rows: bool = False  # tiles, checkpoints, padding and grouped heads
    packed: bool = False


TRIALS = {
    "fp32": Trial(), "autocast": Trial(autocast=True), "long rows": Trial(long_rows=True),
    "packed": Trial(long_rows=True, packed=True),
}  # fmt: skip


def loss_of_rows(model: torch.nn.Module, packs: bool) -> tuple[torch.Tensor, str]:
    """Return the mean loss of three rows with a common start, and how they were passed."""
    torch.manual_seed(1)
    ids, places = torch.randint(3, 100, (3, 18)), torch.arange(18)
    ids[:, :10] = ids[0, :10]
    mask = places < torch.tensor([[18], [14], [16]])
    batch = {"input_ids": ids, "attention_mask": mask.long(), "labels": ids.masked_fill(~mask | (places < 12), -100)}
    micro_batches = Packer(Accelerator(cpu=True), 100, True).split(model, batch) if packs else [
        MicroBatch([index], pad([row])) for index, row in enumerate(rows_of(batch))
    ]  # fmt: skip
    total, learned = torch.zeros(()), (batch["labels"] != -100).sum()
    for micro_batch in micro_batches:
        with micro_batch.attention():
            loss = model(**micro_batch.inputs, use_cache=False).loss * (micro_batch.inputs["labels"] != -100).sum()
            (loss / learned).backward()
        total += loss.detach() / learned
    layout = micro_batches[0].layout
    return total, "alone" if micro_batches[
        1:
    ] else "padded" if layout is None else "shared" if layout.shares else "packed"


def turn_noise_off(model: torch.nn.Module) -> None:
    """Rows that go alone would draw other dropout than packed ones."""
    for module in model.modules():
        for owner in (module, getattr(module, "config", module)):
            for name, value in list(vars(owner).items()):
                if isinstance(value, float) and (name == "p" or "drop" in name or "jitter" in name):
                    setattr(owner, name, 0.0)


def loss_of(model: torch.nn.Module, trial: Trial) -> torch.Tensor:
    torch.manual_seed(1)  # the same tokens, and the same dropout
    ids = torch.randint(3, 100, (2, 8))
    batch = {"input_ids": ids, "labels": ids.clone()}
    batch["labels"][1, 2:4] = -100
    if trial.long_rows:
        batch["attention_mask"] = (torch.arange(8) < torch.tensor([[6], [8]])).long()
    with imitating_cuda_autocast() if trial.autocast else nullcontext():
        with torch.autocast("cpu", torch.bfloat16, enabled=trial.autocast):
            loss = model(**batch, use_cache=False).loss
        loss.backward()
    return loss.detach()


def build(auto: Any, model_type: str, trial: Trial) -> tuple[torch.nn.Module, torch.nn.Module, torch.Tensor]:
    """Return a model, a copy of it after an ordinary backward pass, and that pass's loss."""
    config = shrink(transformers.AutoConfig.for_model(model_type))
    text = config.get_text_config()
    if trial.long_rows and "num_key_value_heads" in vars(text) and "kv_lora_rank" not in vars(text):
        text.num_key_value_heads = 1
    with torch.device("meta"):
        if auto.from_config(config).num_parameters() > MOST_PARAMETERS:
            raise ValueError("too large")
    torch.manual_seed(0)
    model = auto.from_config(config, dtype=torch.float32).train()
    for name, weight in model.named_parameters():
        if "norm" in name:  # ones or zeros would hide a wrong scale
            weight.data.add_(torch.randn_like(weight), alpha=0.2)
    if trial.long_rows and model.supports_gradient_checkpointing:
        enable_checkpointing(model)
    if trial.packed:
        turn_noise_off(model)
    plain = copy.deepcopy(model)
    loss = loss_of_rows(plain, packs=False)[0] if trial.packed else loss_of(plain, trial)
    if not all(weight.grad.isfinite().all() for weight in plain.parameters() if weight.grad is not None):
        raise ValueError("not finite")
    return model, plain, loss


def check(model: torch.nn.Module, plain: torch.nn.Module, loss: torch.Tensor, trial: Trial) -> str:
    """Compare `model` under FLORA with its unmodified copy, and return which modules were lean, or how rows passed."""
    optimizer = Flora(model, 1e-2, rank=5, embeddings=True, chunked_loss=True)
    with mock.patch.multiple(mlp, LONG_ROW=4, TILE_TOKENS=(5, 5)) if trial.long_rows else nullcontext():
        ours, way = loss_of_rows(model, packs=True) if trial.packed else (loss_of(model, trial), "")
    torch.testing.assert_close(ours, loss, **({"rtol": 5e-3, "atol": 0} if trial.autocast else {}))
    largest = max(weight.grad.abs().max().item() for weight in plain.parameters() if weight.grad is not None)
    pairs = [
        (name, weight, reference)
        for (name, weight), reference in zip(model.named_parameters(), plain.parameters(), strict=True)
    ]
    for name, weight, reference in pairs:
        assert (weight.grad is None) == (reference.grad is None), f"{name} has a gradient on one side only"
        if reference.grad is not None:
            sketch = optimizer._sketched.sketches[weight]
            expected = sketch.compress(reference.grad)
            if trial.autocast:
                assert (sketch.stored - expected).norm() <= 0.05 * expected.norm() + 5e-3 * largest, name
            else:
                torch.testing.assert_close(sketch.stored, expected, rtol=1e-3, atol=1e-5 * largest, msg=name)
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimizer.step()
    for name, weight, reference in pairs:
        assert weight.isfinite().all(), f"{name} is not finite"
        if not trial.autocast and reference.grad is not None and reference.grad.abs().max() > 1e-9 * largest:
            assert not torch.equal(weight, reference), f"{name} did not move"
    summary = sketched_model_of(optimizer).summary(verbose=True)
    optimizer.detach()
    for name, module in model.named_modules():
        assert not any(isinstance(value, ForwardOverride) for value in vars(module).values()), f"{name} is not plain"
    return way or "Lean:" + summary.partition("Lean:")[2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model_types", nargs="*", help="by default, all")
    chosen = parser.parse_args().model_types
    transformers.logging.set_verbosity(transformers.logging.CRITICAL)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    families = {
        transformers.AutoModelForCausalLM: modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
        transformers.AutoModelForSeq2SeqLM: modeling_auto.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES,
    }
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for auto, names in families.items():
        for model_type in [name for name in names if not chosen or name in chosen]:
            for title, trial in TRIALS.items():
                if trial.packed and auto is not transformers.AutoModelForCausalLM:
                    continue
                outcome = "not built"
                try:
                    built = build(auto, model_type, trial)
                    outcome = "failed"
                    detail = check(*built, trial)
                    outcome = "passed"
                except Exception as error:
                    detail = f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
                counts[title][outcome] += 1
                if outcome != "passed" or title in ("fp32", "packed"):
                    print(f"{outcome}, {title}: {names[model_type]}: {detail}", flush=True)
                if title == "fp32" and outcome == "not built":
                    break
                if title == "fp32" and outcome == "passed":
                    counts["lean"].update(lean_parts(detail))
                if title == "packed" and outcome == "passed":
                    counts["rows"][detail] += 1
    for title, counted in counts.items():
        print(f"{title}: {', '.join(f'{count} {what}' for what, count in counted.items())}")
    raise SystemExit(any(counted["failed"] for counted in counts.values()))


def lean_parts(summary: str) -> list[str]:
    lean, _, stock = summary.partition("Unchanged:")
    found = [f"with a {noun}" for noun in (LeanNorm.noun, mlp.LeanMlp.noun) if noun in lean]
    return (
        found + ["with both"] * (len(found) == 2) + ["with either"] * bool(found) + ["with a stock one"] * bool(stock)
    )


if __name__ == "__main__":
    main()
