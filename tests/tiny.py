"""Real architectures at toy size, and short Trainer runs on them."""

from pathlib import Path

import torch
import transformers as hf
from safetensors.torch import load

from flora_hf.compat.transformers import checkpointing_option, with_current_names

VOCAB, LENGTH = 53, 9
_DECODER = {
    "vocab_size": VOCAB, "hidden_size": 24, "intermediate_size": 40, "num_hidden_layers": 2, "num_attention_heads": 2,
    "num_key_value_heads": 1, "head_dim": 12,
}  # fmt: skip
_ENCODER = {
    "hidden_size": 24, "intermediate_size": 40, "num_hidden_layers": 2, "num_attention_heads": 2,
    "hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0,
}  # fmt: skip
_BART = {
    "vocab_size": VOCAB, "d_model": 24, "encoder_layers": 1, "decoder_layers": 1, "encoder_attention_heads": 2,
    "decoder_attention_heads": 2, "encoder_ffn_dim": 40, "decoder_ffn_dim": 40, "dropout": 0.0, "pad_token_id": 1,
    "bos_token_id": 0, "eos_token_id": 2, "decoder_start_token_id": 2,
}  # fmt: skip
ARCHITECTURES = {
    "gpt2": (hf.AutoModelForCausalLM, {
        "vocab_size": VOCAB, "n_embd": 24, "n_layer": 2, "n_head": 2, "n_positions": 64, "resid_pdrop": 0.0,
        "embd_pdrop": 0.0, "attn_pdrop": 0.0, "bos_token_id": 0, "eos_token_id": 0,
    }),
    "t5": (hf.AutoModelForSeq2SeqLM, {
        "vocab_size": VOCAB, "d_model": 24, "d_kv": 12, "d_ff": 40, "num_layers": 2, "num_heads": 2,
        "dropout_rate": 0.0, "decoder_start_token_id": 0,
    }),
    "bart": (hf.AutoModelForSeq2SeqLM, {**_BART, "max_position_embeddings": 32}),
    "llama": (hf.AutoModelForCausalLM, _DECODER),
    "qwen2": (hf.AutoModelForCausalLM, _DECODER),
    "qwen3": (hf.AutoModelForCausalLM, _DECODER),
    "gemma": (hf.AutoModelForCausalLM, _DECODER),
    "gemma2": (hf.AutoModelForCausalLM, _DECODER),
    "opt": (hf.AutoModelForCausalLM, {
        "vocab_size": VOCAB, "hidden_size": 24, "ffn_dim": 40, "num_hidden_layers": 2, "num_attention_heads": 2,
        "word_embed_proj_dim": 16, "max_position_embeddings": 32, "dropout": 0.0,
    }),
    "mixtral": (hf.AutoModelForCausalLM, {**_DECODER, "num_local_experts": 3, "experts_implementation": "eager"}),
    "bert": (hf.AutoModelForMaskedLM, {**_ENCODER, "vocab_size": VOCAB, "max_position_embeddings": 32}),
    "vit": (hf.AutoModelForImageClassification, {**_ENCODER, "image_size": 8, "patch_size": 4, "num_labels": 3}),
    "whisper": (hf.AutoModelForSpeechSeq2Seq, {
        **_BART, "num_mel_bins": 8, "max_source_positions": 6, "max_target_positions": 32,
    }),
}  # fmt: skip
_EXPERTS = {**_DECODER, "num_experts_per_tok": 2}
_DELTA_RULE = {
    "layer_types": ["linear_attention", "full_attention"], "head_dim": 16, "linear_key_head_dim": 8,
    "linear_value_head_dim": 8, "linear_num_key_heads": 1, "linear_num_value_heads": 2,
}  # fmt: skip
IS_OLDEST_TRANSFORMERS = hf.__version__.startswith("5.17.")

# Causal models with capped or scaled logits, experts, sinks or recurrent layers.
FAMILIES = {
    "gemma2": {**_DECODER, "final_logit_softcapping": 0.2, "sliding_window": 4, "attn_implementation": "eager"},
    "granite": {**_DECODER, "logits_scaling": 0.25},
    "cohere": {**_DECODER, "logit_scale": 3.0, "eos_token_id": 2},
    "qwen3_moe": {**_EXPERTS, "num_experts": 4, "moe_intermediate_size": 8},
    "gpt_oss": {**_EXPERTS, "num_local_experts": 4, "sliding_window": 3},
    "llama4_text": {**_EXPERTS, "num_local_experts": 4, "intermediate_size_mlp": 40, "intermediate_size": 8},
    "qwen3_5_text": {**_DECODER, **_DELTA_RULE},
    "lfm2": {**_DECODER, "layer_types": ["conv", "full_attention"], "block_multiple_of": 8},
    "nemotron_h": {
        **_EXPERTS, "layers_block_type": ["mamba", "moe", "attention"], "num_hidden_layers": 3, "mamba_num_heads": 4,
        "mamba_head_dim": 8, "ssm_state_size": 8, "n_groups": 2, "chunk_size": 2, "n_routed_experts": 4,
        "moe_intermediate_size": 16, "moe_shared_expert_intermediate_size": 16,
    },
}  # fmt: skip


def build_family(name, dtype=torch.float32, **overrides):
    torch.manual_seed(0)
    config = hf.AutoConfig.for_model(name, **{**FAMILIES[name], "initializer_range": 0.1, **overrides})
    return hf.AutoModelForCausalLM.from_config(config).to(dtype).train()


def build(name="llama", dtype=torch.float32, seed=0, **overrides):
    auto, options = ARCHITECTURES[name]
    torch.manual_seed(seed)
    return auto.from_config(hf.AutoConfig.for_model(name, **{**options, **overrides})).to(dtype).train()


def load_file(path):
    """Unlike the function of safetensors, this leaves the file unmapped, so that Windows can replace it."""
    return load(Path(path).read_bytes())


def examples(name="llama", count=16, dtype=torch.float32, seed=1):
    generator = torch.Generator().manual_seed(seed)
    ids = torch.randint(3, VOCAB, (count, LENGTH), generator=generator)
    if name == "vit":
        images = torch.randn(count, 3, 8, 8, generator=generator).to(dtype)
        return [{"pixel_values": image, "labels": row[0] % 3} for image, row in zip(images, ids, strict=True)]
    if name == "whisper":
        sounds = torch.randn(count, 8, 12, generator=generator).to(dtype)
        return [{"input_features": sound, "labels": row} for sound, row in zip(sounds, ids, strict=True)]
    return [{"input_ids": row, "labels": row.clone()} for row in ids]


def batch(name="llama", count=2, **kwargs):
    return hf.default_data_collator(examples(name, count, **kwargs))


def arguments(folder, kind=hf.TrainingArguments, **overrides):
    defaults = {
        "optim": "flora", "learning_rate": 1e-2, "max_steps": 3, "per_device_train_batch_size": 2,
        "gradient_accumulation_steps": 2, "use_cpu": True, "report_to": "none", "save_strategy": "no",
        "disable_tqdm": True, "logging_steps": 1,
    }  # fmt: skip
    options = {**defaults, **overrides}
    if checkpointing_option() != "activation_checkpointing":  # a transformers that has only the older name
        options = with_current_names(options)
    if options["optim"] == "flora":
        options.setdefault("optim_args", "rank=5")
    return kind(output_dir=str(folder), **options)


def trainer(folder, model=None, data=None, kind=hf.Trainer, extras=None, **overrides):
    model = build() if model is None else model
    data = examples() if data is None else data
    return kind(model=model, args=arguments(folder, **overrides), train_dataset=data, **(extras or {}))


def trained(folder, model=None, data=None, **overrides):
    run = trainer(folder, model, data, **overrides)
    run.train()
    return run.model


def weights(model):
    return {name: weight.detach().clone() for name, weight in model.named_parameters()}


def assert_same(first, second, tolerance=0.0):
    torch.testing.assert_close(weights(first), weights(second), rtol=0, atol=tolerance)


def logged(run, key):
    return [entry[key] for entry in run.state.log_history if key in entry]


def assert_plain(model):
    for module in model.modules():
        assert not type(vars(module).get("forward")).__module__.startswith("flora_hf")
    for weight in model.parameters():
        assert not weight._post_accumulate_grad_hooks
        assert type(weight.grad) in (type(None), torch.Tensor)


def matrix_of(projection, dtype=torch.float64):
    """A, as a dense r × m matrix."""
    return projection.expand(torch.eye(projection.rank, dtype=dtype))


def sketch_of(optimizer, weight):
    return optimizer._sketched.sketches[weight]


class Call(hf.TrainerCallback):
    """Calls functions at events: `Call(on_step_end=lambda state, model, **_: ...)`."""

    def __init__(self, **functions):
        for event, function in functions.items():
            setattr(self, event, self._adapt(function))

    @staticmethod
    def _adapt(function):
        def call(args, state, control, **kwargs):
            function(state=state, control=control, **kwargs)

        return call
