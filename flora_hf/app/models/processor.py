"""A model's own processor, as far as it turns images into tokens and pixels."""

import hashlib
import json
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flora_hf.app.models import source
from flora_hf.app.models.image_settings import Settings, Size, bounded_settings, changed_files
from flora_hf.app.models.source import PROCESSOR_CONFIGS
from flora_hf.compat.processors import load_without_video
from flora_hf.messages import missing_extra

_TEXT_INPUTS = ("input_ids", "attention_mask")
_TOKEN_TYPES = ("token_type_ids", "mm_token_type_ids")
_QUICK = {"do_rescale": False, "do_normalize": False, "resample": 0}  # these change no count of tokens
SMALL = (128, 32)  # of an image for trials. Some processors enlarge it, and a narrow one then has few tiles


class Expansion(NamedTuple):
    """What the processor writes in place of an image's placeholder."""

    text: str
    tokens: int  # those that the image's features replace


class ImageProcessor:
    """Raises a ValueError if the model `name` cannot be given images, or none with only `max_tokens` tokens.

    Attributes:
        placeholder: What a chat template writes for an image.
        token_id: Of the tokens that an image's features replace.
        settings: Those that were changed for `max_tokens`.
        digest: Of all its settings, as they are stored with a trained model.
        control_tokens: All that stand for a part of an image, a video or a sound.
    """

    def __init__(self, name: str, config: Any, max_tokens: int | None = None) -> None:
        self._processor = processor = _load(name)
        self._name, self._max_tokens = name, max_tokens
        self.placeholder: str = getattr(processor, "image_token", "")
        self.token_id: int = getattr(config, "image_token_id", -1)
        self.chat_template: Any = processor.chat_template if hasattr(processor, "image_processor") else None
        self.settings: Settings = {}
        self._expansions: dict[Size, Expansion] = {}
        trial = self._on_blank([self.placeholder], [SMALL], {}) if self.placeholder else {"input_ids": [[]]}
        ids = list(trial["input_ids"][0])
        if self.token_id not in ids or "cross_attention_mask" in trial:
            raise ValueError(
                f"{name} does not take images as tokens among those of the text, or has no processor that says how. "
                "Choose a model that does, such as Qwen3.5, Gemma 4 or SmolVLM."
            )
        self._types = {key: dict(zip(ids, trial[key][0], strict=True)) for key in _TOKEN_TYPES if key in trial}
        added = processor.tokenizer.added_tokens_decoder
        others = (getattr(config, f"{kind}_token_id", None) for kind in ("video", "audio"))
        self.control_tokens = {added[token].content for token in (*ids, *others) if token in added} | {self.placeholder}
        self.control_tokens = {token for token in self.control_tokens if token.strip()}
        if max_tokens:
            stored = processor.image_processor.to_dict()
            self.settings = bounded_settings(stored, lambda *trial: self._expand(*trial).tokens, max_tokens)
        files = changed_files({file: source.stored_json(name, file) for file in PROCESSOR_CONFIGS}, self.settings)
        stored = [own | {"chat_template": None} for own in files.values()]
        self.digest = hashlib.sha256(json.dumps(stored, sort_keys=True).encode()).hexdigest()

    def expansion(self, size: Size) -> Expansion:
        if size not in self._expansions:
            self._expansions[size] = self._expand(size, self.settings)
        if self._max_tokens and (tokens := self._expansions[size].tokens) > self._max_tokens:
            raise ValueError(
                f"an image of {size[0]}x{size[1]} pixels takes {tokens:,} tokens, over --max_image_tokens "
                f"{self._max_tokens}, since the processor cannot shrink its shape enough. Crop it, or raise the limit."
            )
        return self._expansions[size]

    def expanded(self, text: str, sizes: Sequence[Size]) -> str:
        """The text with its placeholders expanded for the first images of `sizes`."""
        first, *rest = text.split(self.placeholder)
        if len(rest) > len(sizes):
            raise ValueError(f"the chat template writes {self.placeholder} more often than there are images.")
        return first + "".join(self.expansion(size).text + after for size, after in zip(sizes, rest, strict=False))

    def check(self, tokenizer: Any, count: int) -> None:
        """Refuse a processor whose tokens for a row with `count` images are not those of `expanded`."""
        text, sizes = f"Look\n{self.placeholder}" * count + "at it", [SMALL, SMALL[::-1]][:count]
        own = self._processor(text=[text], images=[_blank(sizes)], add_special_tokens=False, **self._options({}))
        if tokenizer(self.expanded(text, sizes), add_special_tokens=False)["input_ids"] != list(own["input_ids"][0]):
            raise ValueError(
                f"The processor of {self._name} gives a row with {'several images' if count > 1 else 'an image'} other "
                f"tokens than its tokenizer would, so such rows cannot be learned. "
                + ("Give each row one image." if count > 1 else "Drop any --tokenizer_name, or choose another model.")
            )

    def pixel_inputs(self, images: Sequence[Any]) -> dict[str, Tensor]:
        """The model's arguments for these Pillow images, which its rows have in this order."""
        texts, nested = [self.placeholder] * len(images), [[image] for image in images]
        inputs = self._processor(text=texts, images=nested, **self._options({"return_tensors": "pt"}))
        return {
            key: torch.as_tensor(value) for key, value in inputs.items() if key not in (*_TEXT_INPUTS, *_TOKEN_TYPES)
        }

    def token_types(self, ids: Tensor) -> dict[str, Tensor]:
        """The arguments, if the model has any, that say which of these tokens belong to an image."""
        marked = {key: [token for token, kind in types.items() if kind] for key, types in self._types.items()}
        return {key: torch.isin(ids, ids.new_tensor(tokens)).long() for key, tokens in marked.items() if tokens}

    def _options(self, more: Settings) -> dict[str, Any]:
        return {"images_kwargs": self.settings | more, "text_kwargs": {"return_tensors": None}}

    def _expand(self, size: Size, settings: Settings) -> Expansion:
        ids = list(self._on_blank([self.placeholder], [size], settings)["input_ids"][0])
        text = self._processor.tokenizer.decode(ids, clean_up_tokenization_spaces=False)
        return Expansion(text, ids.count(self.token_id))

    def _on_blank(self, texts: list[str], sizes: Sequence[Size], settings: Settings) -> Any:
        options = self._options(settings | _QUICK)
        return self._processor(text=texts, images=[_blank(sizes)], add_special_tokens=False, verbose=False, **options)


def _blank(sizes: Sequence[Size]) -> list[Any]:
    from PIL import Image

    return [Image.new("RGB", size) for size in sizes]


def _load(name: str) -> Any:
    if not find_spec("PIL"):
        raise ValueError(missing_extra("A row with an image", "pillow", "images"))
    try:
        return load_without_video(name)
    except (ImportError, OSError, ValueError, TypeError) as error:
        cause = " ".join(str(error).split())
        if "torchvision" in cause.lower() and not find_spec("torchvision"):
            advice = f"Install the one for torch {torch.__version__}, as https://pytorch.org/get-started says."
            raise ValueError(f"The processor of {name} needs torchvision. {advice}") from error
        if not isinstance(error, ImportError):
            cause += f" Copy {' and '.join(PROCESSOR_CONFIGS)} from the original model into its folder."
        raise ValueError(f"Could not load the processor of {name}, which images need: {cause}") from error
