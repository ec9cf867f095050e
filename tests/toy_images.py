"""Tiny models that see, each with its stock processor, and what plain transformers makes of rows with images."""

import importlib
import sys
from contextlib import contextmanager
from unittest import mock

import numpy as np
import torch
import transformers as hf
from PIL import Image
from tokenizers import Tokenizer, processors
from transformers.utils import is_torchvision_available

from flora_hf.compat.processors import load_without_video
from tests import toy_chat
from tests.app.models.checkpoints import FAMILIES as TEXT_FAMILIES
from tests.app.models.checkpoints import TEXT, VIT

# As SmolVLM's does, it writes a turn that opens with an image differently.
TEMPLATE = """
{%- for m in messages %}{{ '<|im_start|>' + m.role }}
  {%- if m.content is string %}{{ '\\n' + m.content }}{% else %}{{ '\\n' if m.content[0].type == 'text' else ':\\n' }}
  {%- for part in m.content %}{{ part.text if part.type == 'text' else 'IMAGE' }}{% endfor %}{% endif %}
  {{- '<|im_end|>\\n' }}
{%- endfor %}
{%- if add_generation_prompt %}{{ '<|im_start|>assistant\\n' }}{% endif %}"""

_QWEN = {"vision_start_token": "<|vision_start|>", "vision_end_token": "<|vision_end|>", "video_token": "<|video_pad|>"}
_GEMMA = {
    "boi_token": "<boi>",
    "eoi_token": "<eoi>",
    "audio_token": "<audio>",
    "boa_token": "<boa>",
    "eoa_token": "<eoa>",
}
_QWEN_PIXELS = {"patch_size": 4, "size": {"shortest_edge": 64, "longest_edge": 1024}}
_GEMMA_PIXELS = {"patch_size": 4, "pooling_kernel_size": 2, "max_soft_tokens": 70}
_SQUARE = {"size": {"height": 8, "width": 8}}
# The processor and its settings, the image processor and its own, the named tokens, and what the template writes.
PROCESSORS = {
    "qwen3_5": ("Qwen3VL", {}, "Qwen2VL", _QWEN_PIXELS, _QWEN, "<|vision_start|><img><|vision_end|>"),
    "qwen3_vl": ("Qwen3VL", {}, "Qwen2VL", _QWEN_PIXELS, _QWEN, "<|vision_start|><img><|vision_end|>"),
    "gemma3": ("Gemma3", {"image_seq_length": 4}, "Gemma3", _SQUARE, _GEMMA, "<boi>"),
    "gemma4": ("Gemma4", {}, "Gemma4", _GEMMA_PIXELS, _GEMMA, "<img>"),
    "mistral3": (
        "Pixtral", {"patch_size": 4, "spatial_merge_size": 2, "image_token": "<img>"},
        "Pixtral", {"size": {"longest_edge": 32}, "patch_size": 4},
        {"image_break_token": "[IMG_BREAK]", "image_end_token": "[IMG_END]"}, "<img>",
    ),
    "llava": (
        "Llava", {"patch_size": 4, "vision_feature_select_strategy": "default", "num_additional_image_tokens": 1},
        "CLIP", {"size": {"shortest_edge": 8}, "crop_size": 8}, {}, "<img>\\n",
    ),
    "idefics3": (  # SmolVLM
        "Idefics3", {"image_seq_len": 4},
        "Idefics3", {"size": {"longest_edge": 32}, "max_image_size": {"longest_edge": 16}},
        {"fake_token": "<fake_token_around_image>", "global_token": "<global-img>"}, "<image>",
    ),
}  # fmt: skip
FAMILIES = list(PROCESSORS)
# A word in the name of each weight of the frozen tower.
TOWER = r"vision_tower|vision_model|visual\.(?!merger|deepstack)"


def config_of(family, words):
    text, vision, _ = TEXT_FAMILIES.get(family, ({"model_type": "llama"}, VIT, ""))
    text, vision = dict(text), vision | {"initializer_range": 0.2}
    own = {"image_token_id": words.image_token_id}
    if family.startswith("qwen"):
        own |= {f"{name}_id": words.convert_tokens_to_ids(token) for name, token in _QWEN.items()}
        vision["depth"] = 2
    elif family == "gemma3":
        own["mm_tokens_per_image"] = 4
        text |= {"sliding_window": 6, "layer_types": ["sliding_attention", "full_attention"]}
    elif family == "gemma4":
        text |= {
            "use_bidirectional_attention": "vision",
            "sliding_window": 16,
            "vocab_size_per_layer_input": len(words),
        }
        text["pad_token_id"] = words.pad_token_id  # an image's tokens get its per-layer inputs
        vision |= {"pooling_kernel_size": 2, "position_embedding_size": 80}
    elif family == "mistral3":
        vision["image_size"] = 32
    elif family == "llava":
        vision |= {"model_type": "clip_vision_model", "num_hidden_layers": 2}
    elif family == "idefics3":
        vision["image_size"], own["pad_token_id"] = 16, words.pad_token_id
    text = TEXT | {"vocab_size": len(words), "eos_token_id": words.eos_token_id} | text
    return hf.AutoConfig.for_model(family, text_config=text, vision_config=vision, **own)


@contextmanager
def pixtral_without_torchvision():
    """Its processor imports one function from the image processor for torchvision. That for Pillow has it too."""
    if is_torchvision_available():
        yield
        return
    folder = "transformers.models.pixtral"
    name = f"{folder}.image_processing_pixtral"
    sys.modules[name] = importlib.import_module(f"{folder}.image_processing_pil_pixtral")
    kind = importlib.import_module(f"{folder}.processing_pixtral").PixtralProcessor
    del sys.modules[name]
    with mock.patch.object(sys.modules[folder], "PixtralProcessor", kind):
        yield


def save_model(folder, family):
    kind, settings, image_kind, image_settings, tokens, placeholder = PROCESSORS[family]
    tokens = tokens | {"image_token": "<image>" if family == "idefics3" else "<img>"}
    core = Tokenizer.from_str(toy_chat.core_tokenizer())
    core.add_special_tokens(["<|im_end|>", "<|im_start|>", "<pad>", *tokens.values()])
    ends = {"eos_token": "<|im_end|>", "pad_token": "<pad>", "unk_token": "<pad>"}
    if family == "llava":  # its template leaves the first token to the tokenizer
        core.add_special_tokens([ends.setdefault("bos_token", "<s>")])
        core.post_processor = processors.TemplateProcessing(
            single="<s> $A", special_tokens=[("<s>", core.token_to_id("<s>"))]
        )
    words = hf.PreTrainedTokenizerFast(tokenizer_object=core, extra_special_tokens=tokens, **ends)
    words.chat_template = TEMPLATE.replace("IMAGE", placeholder)
    words.save_pretrained(folder)
    torch.manual_seed(0)
    model = hf.AutoModelForMultimodalLM.from_config(config_of(family, words))
    for name, weight in model.named_parameters():
        if "mm_input_projection" in name:  # it starts at zero, which would hide the images
            torch.nn.init.normal_(weight, std=0.2)
    model.save_pretrained(folder)
    stored = {"processor_class": f"{kind}Processor", **settings}
    stored["image_processor"] = {"image_processor_type": f"{image_kind}ImageProcessor", **image_settings}
    if family == "gemma4":
        stored["feature_extractor"] = {"feature_extractor_type": "Gemma4AudioFeatureExtractor"}
    if kind in ("Qwen3VL", "Gemma4"):
        stored["video_processor"] = {"video_processor_type": f"{kind}VideoProcessor"}
    toy_chat.write(folder / "processor_config.json", [stored])
    return folder


@contextmanager
def saved_models(folder):
    with pixtral_without_torchvision():
        yield lambda family: own if (own := folder / family).exists() else save_model(own, family)


def picture(seed, size=(24, 16)):
    return Image.fromarray(np.random.default_rng(seed).integers(256, size=(*size[::-1], 3), dtype=np.uint8))


def user(*parts):
    """A path in `parts` is an image."""
    typed = [{"type": "image", "path": one} if one.endswith(".png") else {"type": "text", "text": one} for one in parts]
    return {"role": "user", "content": typed}


def reply(text):
    return {"role": "assistant", "content": text}


# One image, the same with another question, two of other shapes, none, and one in a later turn.
CONVERSATIONS = [
    [user("a.png", "Say what it is."), reply("It is red")],
    [user("a.png", "Say more, please."), reply("green, please")],
    [user("Say\n", "b.png", " or ", "c.png"), reply("blue")],
    [user("Say red."), reply("It is red, please")],
    [user("b.png", "Say"), reply("red"), user("c.png", "And"), reply("It is blue")],
]


def write_images(folder):
    for seed, (name, size) in enumerate({"a": (24, 16), "b": (16, 40), "c": (17, 17)}.items()):
        picture(seed, size).save(folder / f"{name}.png")


def write_rows(folder, conversations=CONVERSATIONS):
    write_images(folder)
    return toy_chat.write(folder / "rows.jsonl", [{"messages": turns} for turns in conversations])


def load(folder):
    return hf.AutoModelForMultimodalLM.from_pretrained(folder), load_without_video(str(folder))


def stock_inputs(processor, turns, folder, prompting=False):
    """What the processor's own chat gives, without the line break after the last reply."""

    def typed(content):
        parts = [{"type": "text", "text": content}] if isinstance(content, str) else content
        return [{"type": "image", "image": Image.open(folder / one["path"])} if "path" in one else one for one in parts]

    turns = [turn | {"content": typed(turn["content"])} for turn in turns]
    options = {"tokenize": True, "return_dict": True, "return_tensors": "pt"}
    inputs = processor.apply_chat_template(turns, add_generation_prompt=prompting, **options)
    for name in inputs.keys() & {"input_ids", "attention_mask", "token_type_ids", "mm_token_type_ids"}:
        inputs[name] = inputs[name][:, : None if prompting else -1]
    return inputs


def reply_losses(model, processor, turns, folder):
    """The loss of each token of the replies, with the conversation run alone through the stock processor."""
    inputs, losses = stock_inputs(processor, turns, folder).to(model.device), []
    logits, ids = model(**inputs).logits[0], inputs["input_ids"][0]
    for place in range(1, len(turns), 2):
        start = stock_inputs(processor, turns[:place], folder, prompting=True)["input_ids"].shape[1]
        end = stock_inputs(processor, turns[: place + 1], folder)["input_ids"].shape[1]
        losses.append(torch.nn.functional.cross_entropy(logits[start - 1 : end - 1], ids[start:end], reduction="none"))
    return torch.cat(losses)


def mean_loss(model, processor, folder, conversations=CONVERSATIONS):
    return torch.cat([reply_losses(model, processor, turns, folder) for turns in conversations]).mean()
