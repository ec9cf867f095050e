"""Tiny multimodal checkpoints, and what the tests on stored models share."""

import json
import signal

import pytest
import torch
import transformers as hf
from safetensors.torch import save_file

from flora_hf.app.cli.main import main
from flora_hf.app.plan import offloading
from flora_hf.app.plan.predict import build_without_weights
from flora_hf.app.plan.workload import RowImages
from flora_hf.app.recipe.callbacks.meter import Meter
from flora_hf.app.recipe.choices import run_plan
from tests import toy_chat
from tests.tiny import load_file

TEXT = {
    "hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2,
    "num_key_value_heads": 1, "head_dim": 16, "initializer_range": 0.1, "bos_token_id": None,
}  # fmt: skip
VIT = {
    "hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "image_size": 8,
    "patch_size": 4,
}  # fmt: skip
QWEN_VIT = {
    "depth": 1, "hidden_size": 16, "intermediate_size": 16, "num_heads": 2, "out_hidden_size": 32, "patch_size": 4,
    "num_position_embeddings": 16,
}  # fmt: skip
_ROPE = {"rope_type": "default", "rope_theta": 1e4, "partial_rotary_factor": 1.0, "mrope_section": [4, 2, 2]}
DELTA = {
    "linear_key_head_dim": 8, "linear_value_head_dim": 8, "linear_num_key_heads": 1, "linear_num_value_heads": 2,
    "layer_types": ["linear_attention", "full_attention"], "rope_parameters": _ROPE,
}  # fmt: skip
EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 16}
GEMMA4 = {
    "hidden_size_per_layer_input": 8, "vocab_size_per_layer_input": 302, "global_head_dim": 16, "pad_token_id": 0,
    "layer_types": ["sliding_attention", "full_attention"],
}  # fmt: skip
_LLAMA4_VIT = {"vision_output_dim": 16, "projector_input_dim": 16, "projector_output_dim": 16}

# The options of the text model, those of the vision tower, and a word in the name of each weight that text leaves out.
FAMILIES = {
    "mistral3": ({"model_type": "mistral"}, VIT | {"model_type": "pixtral", "head_dim": 8}, "vision|projector"),
    "gemma3": ({}, VIT, "vision|projector"),
    "qwen3_5": (DELTA, QWEN_VIT, "visual"),
    "qwen3_vl": ({"rope_parameters": _ROPE}, QWEN_VIT | {"deepstack_visual_indexes": [0]}, "visual"),
    "qwen3_5_moe": (DELTA | EXPERTS | {"shared_expert_intermediate_size": 16}, QWEN_VIT, "visual"),
    "gemma4": (GEMMA4, VIT | {"num_key_value_heads": 2, "head_dim": 8, "position_embedding_size": 8}, "vision"),
    "llama4": ({"num_local_experts": 2, "intermediate_size_mlp": 32}, VIT | _LLAMA4_VIT, "vision|projector"),
    "llava_next": ({"model_type": "llama"}, VIT | {"model_type": "clip_vision_model"}, "vision|projector|newline"),
}
PROCESSOR = '{"size": 8}'


def config_of(family, **text):
    words, (own, vision, _) = toy_chat.tokenizer(), FAMILIES[family]
    text = TEXT | {"vocab_size": len(words), "eos_token_id": words.eos_token_id} | own | text
    return hf.AutoConfig.for_model(family, text_config=text, vision_config=dict(vision))


def save_with_tokenizer(model, folder):
    model.save_pretrained(folder)
    words = toy_chat.tokenizer()
    words.pad_token = words.unk_token = words.eos_token  # Qwen's tokenizer class would add its own
    words.save_pretrained(folder)


def save_multimodal(folder, family, **text):
    model = hf.AutoModelForMultimodalLM.from_config(config_of(family, **text))
    save_with_tokenizer(model, folder)
    (folder / "preprocessor_config.json").write_text(PROCESSOR)
    return model.eval()


def weights_in(folder):
    return {name: w for file in folder.glob("model*.safetensors") for name, w in load_file(file).items()}


def store(folder, weights):
    save_file({name: w.clone() for name, w in weights.items()}, folder / "model.safetensors", {"format": "pt"})


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def command(model, output, *flags, rows=None):
    """Two steps on four rows, which it also scores."""
    file = output.with_name("rows.jsonl")
    toy_chat.write(file, [{"question": asked, "answer": reply} for asked, reply in rows or toy_chat.pairs(4)])
    steps = ["--total_batch_size", 4, "--max_steps", 2, "--learning_rate", 1e-2, "--logging_steps", 1]
    data = ["--train_file", file, "--validation_file", file, "--num_replies", 1, "--max_reply_length", 2]
    return toy_chat.arguments(model, output, *data, *steps, "--dtype", "auto", *flags)


def train(model, output, *flags, rows=None):
    main(command(model, output, *flags, rows=rows))
    return json.loads((output / "all_results.json").read_text())


def interrupt_command(arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Meter, "on_pre_optimizer_step", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
        with pytest.raises(SystemExit):
            main(arguments)


def interrupt(model, output, *flags, rows=None):
    interrupt_command(command(model, output, *flags, rows=rows))
    assert (output / "checkpoint-1").exists()


def first_loss(output):
    history = json.loads((output / "trainer_state.json").read_text())["log_history"]
    return next(entry["loss"] for entry in history if "loss" in entry)


@torch.no_grad()
def reply_loss(model, words, rows=None):
    """The mean over all tokens of the replies, with each row run alone."""
    losses = []
    for asked, reply in rows or toy_chat.pairs(4):
        prompt = words.apply_chat_template([{"role": "user", "content": asked}], add_generation_prompt=True)
        prompt, answer = prompt["input_ids"], words(reply + words.eos_token)["input_ids"]
        logits = model(input_ids=torch.tensor([prompt + answer])).logits[0, len(prompt) - 1 : -1]
        losses.append(torch.nn.functional.cross_entropy(logits.float(), torch.tensor(answer), reduction="none"))
    return float(torch.cat(losses).mean())


def offload_everything(monkeypatch):
    """Give each run the planner's map for the least memory, without the seconds that its search takes."""
    fit = run_plan.fit_to_memory

    def with_device_map(recipe, examples, *args, **kwargs):
        images = RowImages(1) if examples.task.images else None
        model = build_without_weights(examples.config, torch.float32, None, examples.task.keeps_all_parts, images)
        places = {path: "disk" for unit in offloading.units_of(model) for path in unit.paths}
        found = fit(recipe, examples, *args, **kwargs)
        return found._replace(chosen=found.chosen | {"device_map": offloading._device_map(model, places, "cpu")})

    monkeypatch.setattr(run_plan, "fit_to_memory", with_device_map)
