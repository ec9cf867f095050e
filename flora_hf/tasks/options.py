"""A recipe's own options. The names are those of Hugging Face's example scripts wherever these have one."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal

DOCSTRINGS = "python-docstrings"
IMAGES = "image-classification"
SPLITS = ("train", "validation", "test")
DATA_PATHS = tuple(f"{split}_{kind}" for split in SPLITS for kind in ("file", "dir"))


def _option(default: Any, text: str) -> Any:
    return field(default=default, metadata={"help": text})


@dataclass
class RecipeOptions:
    task: Literal["summarization", "translation", "language-modeling", "image-classification"] = _option(
        "summarization", "summarization, translation, language-modeling or image-classification"
    )
    model_name_or_path: str | None = _option(None, "hub name or folder of the model")
    model_type: str | None = _option(None, "in its place: an architecture to train from scratch, such as llama")
    tokenizer_name: str | None = _option(None, "hub name or folder of the tokenizer, if not the model's")
    dtype: Literal["auto", "float32", "bfloat16", "float16"] = _option("auto", "of the weights; auto is the stored one")
    from_scratch: bool = _option(False, "take the model's shape and tokenizer, but start from random weights")
    config_overrides: str | None = _option(None, "changes to the model's config, such as n_layer=2,resid_pdrop=0")
    lora_rank: int | None = _option(None, "train LoRA adapters of this rank instead of the weights (needs peft)")

    dataset_name: str | None = _option(None, f"hub name of the data, or {DOCSTRINGS}")
    dataset_config_name: str | None = _option(None, "its subset")
    dataset_revision: str | None = _option(None, "its branch or commit")
    train_file: str | None = _option(None, "jsonl, json, csv, tsv, parquet or txt, also gzipped")
    validation_file: str | None = _option(None, "picks the checkpoint")
    test_file: str | None = _option(None, "is scored at the end")
    encoding: str | None = _option(None, "of data files that are neither UTF-8 nor marked")
    train_dir: str | None = _option(None, "images, in a folder for each class")
    validation_dir: str | None = _option(None, "the same, to pick the checkpoint")
    test_dir: str | None = _option(None, "the same, to score at the end")
    train_val_split: float | None = _option(None, "share of the training images to hold out for validation")

    image_column_name: str = _option("image", "of a hub data set")
    label_column_name: str = _option("label", "of a hub data set")
    text_column: str | None = _option(None, "the source in summarization (document), or the text to model (text)")
    summary_column: str = _option("summary", "the target in summarization")
    source_lang: str | None = _option(None, "the source's column in translation, such as de")
    target_lang: str | None = _option(None, "the target's column in translation")
    source_prefix: str = _option("", "text before each source")
    source_suffix: str = _option("", "text after each source; a decoder-only model continues from it")
    max_source_length: int = _option(512, "tokens of the source, with prefix and suffix")
    max_target_length: int = _option(128, "tokens of the target, and of a generated one")
    block_size: int = _option(512, "tokens of a row in language-modeling")
    max_train_samples: int | None = _option(None, "use only the first rows of the training data")
    max_eval_samples: int | None = _option(None, "use only the first rows of the validation data")
    max_predict_samples: int | None = _option(None, "use only the first rows of the test data")

    num_beams: int = _option(1, "1 decodes greedily")
    predict_on_start: bool = _option(False, "also score the model before training")
    trace_memory: bool = _option(False, "report the peak of live tensors in the first two updates, which slows them")
    overwrite_output_dir: bool = _option(False, "replace the run that is in output_dir")

    def __post_init__(self) -> None:
        self._check_model()
        for option in fields(self):
            value = getattr(self, option.name)
            if type(value) is int and value < 1:
                raise ValueError(f"{option.name} must be at least 1, not {value}.")
        for name in DATA_PATHS:
            if getattr(self, name) and f"--{name}" != (flag := self.flag_of(name.partition("_")[0])):
                raise ValueError(f"The task {self.task} does not read --{name}. Use {flag}, or another --task.")
        if self.train_val_split is not None and not (self.task == IMAGES and 0 < self.train_val_split < 1):
            raise ValueError(f"train_val_split={self.train_val_split} must lie between 0 and 1, in {IMAGES} only.")

    @property
    def model(self) -> str:
        return str(self.model_name_or_path or self.model_type)

    @property
    def starts_at_random(self) -> bool:
        return self.from_scratch or bool(self.model_type)

    def flag_of(self, split: str) -> str:
        return f"--{split}_{'dir' if self.task == IMAGES else 'file'}"

    def has_split(self, split: str) -> bool:
        held_out = split == "validation" and self.train_val_split and self.train_dir
        return bool(getattr(self, self.flag_of(split)[2:]) or self.dataset_name or held_out)

    def limit(self, split: str) -> int | None:
        limits = self.max_train_samples, self.max_eval_samples, self.max_predict_samples
        return limits[SPLITS.index(split)]

    def _check_model(self) -> None:
        if not self.model_name_or_path and not self.model_type:
            raise ValueError("No model is named. Set model_name_or_path.")
        if self.model_name_or_path and self.model_type:
            raise ValueError(f"model_type={self.model_type} and model_name_or_path both name the model. Drop one.")
        if self.model_type and (self.task == IMAGES or not self.tokenizer_name):
            raise ValueError(f"model_type={self.model_type} needs a task on text, and a tokenizer_name.")
