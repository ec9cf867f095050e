"""A recipe's own options. The names are those of Hugging Face's example scripts wherever these have one."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal

DOCSTRINGS = "python-docstrings"


def _option(default: Any, text: str) -> Any:
    return field(default=default, metadata={"help": text})


@dataclass
class RecipeOptions:
    task: Literal["summarization", "translation", "language-modeling"] = _option(
        "summarization", "summarization, translation or language-modeling"
    )
    model_name_or_path: str | None = _option(None, "hub name or folder of the model")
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
    overwrite_output_dir: bool = _option(False, "replace the run that is in output_dir")

    def __post_init__(self) -> None:
        if not self.model_name_or_path:
            raise ValueError("No model is named. Set model_name_or_path.")
        for option in fields(self):
            value = getattr(self, option.name)
            if type(value) is int and value < 1:
                raise ValueError(f"{option.name} must be at least 1, not {value}.")
