"""The configs that take any model and any file."""

import datasets
import pytest
import transformers as hf

from flora_hf.app.recipe.settings.reading import layered
from flora_hf.app.tasks.text_classification import macro_f1
from tests import tiny, toy_chat, toy_recipe
from tests.toy_chat import arguments, train, write, write_pairs

FAST = ["--learning_rate", 1e-2, "--total_batch_size", 4]


@pytest.mark.slow
def test_text_keeps_every_token_of_a_document_and_holds_out_blocks(chat_model, tmp_path):
    code = "".join(f"def f{n}():\n    return {n}\n\n" for n in range(40))
    (file := tmp_path / "code.txt").write_text(code)
    results = train(chat_model, tmp_path / "run", "--train_file", file, "--block_size", 32, *FAST, config="text")
    tokens = len(toy_chat.tokenizer().encode(code)) + 1
    assert results["train_samples"] + results["validation_samples"] == -(-(tokens - 1) // 31)
    assert results["eval_loss"] < results["before_loss"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "score", "flags"),
    [
        ("summarization", "rouge1", []),
        ("translation", "bleu", ["--source_lang", "document", "--target_lang", "summary"]),
    ],
)
def test_one_file_is_scored_on_its_held_out_rows(config, score, flags, t5_recipe, tmp_path, capsys):
    rows = [{"document": f"w{n % 12} w{n // 12}", "summary": "w1 w2 w3 w4"} for n in range(40)]
    flags = [*flags, "--train_file", write(tmp_path / "mine.jsonl", rows), "--max_target_length", 6, *FAST]
    results = train(t5_recipe.with_name("model"), tmp_path / "run", *flags, config=config)
    assert results[f"eval_{score}"] > results[f"before_{score}"] + 50
    assert results["eval_loss"] < results["before_loss"]
    assert "after  (2 validation rows)" in capsys.readouterr().out


def colours(count):
    return [
        {"text": f"{('red', 'blue', 'green')[n % 3]} {n}", "label": ("warm", "cold", "cold")[n % 3]}
        for n in range(count)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bert", "llama"])
def test_a_classifier_learns_the_files_labels(name, tmp_path, capsys):
    model, words = tmp_path / "model", toy_chat.tokenizer("base")
    tiny.build(name, vocab_size=len(words)).save_pretrained(model)
    words.save_pretrained(model)
    flags = ["--train_file", write(tmp_path / "mine.jsonl", colours(60)), "--train_val_split", 0.2, *FAST]
    results = train(model, tmp_path / "run", *flags, config="text-classification")
    assert results["eval_accuracy"] == results["eval_macro_f1"] == 100
    exec(capsys.readouterr().out.partition("To use it:")[2].replace("Your text", "red 99"), {})
    assert "'label': 'warm'" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"text": str(n), "label": "one"} for n in range(9)], "all of the class 'one'"),
        ([{"text": "a", "label": str(n)} for n in range(30)], "30 different values in 30 rows"),
        (colours(9), "test.jsonl, line 1 has the class 'wram', which neither the training rows nor the model has"),
    ],
)
def test_labels_that_are_no_classes_are_refused(rows, message, chat_model, tmp_path, refused):
    test = write(tmp_path / "test.jsonl", [{"text": "a", "label": "wram"}])
    flags = ["--train_file", write(tmp_path / "mine.jsonl", rows), "--test_file", test]
    assert message in refused(arguments(chat_model, tmp_path / "run", *flags, config="text-classification"))


def test_macro_f1_matches_a_value_worked_out_by_hand():
    assert macro_f1(list("aaabc"), list("aabbb")) == pytest.approx(100 * (4 / 5 + 2 / 4 + 0) / 3)


def test_repeated_flags_folders_and_globs_are_all_read_in_order(chat_model, tmp_path):
    (tmp_path / "shards").mkdir()
    lines = write_pairs(tmp_path / "joined.jsonl", 8).read_text().splitlines(keepends=True)
    for index, name in enumerate(["z.jsonl", "shards/2.jsonl", "shards/10.jsonl", "a1.jsonl"]):
        (tmp_path / name).write_text("".join(lines[2 * index : 2 * index + 2]))
    parts = ["--train_file", tmp_path / "z.jsonl", "--train_file", tmp_path / "shards", tmp_path / "a*.jsonl"]
    train(chat_model, tmp_path / "parts", *parts, *FAST)
    train(chat_model, tmp_path / "joined", "--train_file", tmp_path / "joined.jsonl", *FAST)
    assert toy_recipe.final_weights(tmp_path / "parts") == toy_recipe.final_weights(tmp_path / "joined")


def test_a_later_layer_of_a_sweep_replaces_the_files_of_an_earlier_one():
    first = ["--train_file", "a", "b", "--seed=1", "--test_file=c"]
    assert layered(first, ["--train-file=d"], []) == ["--seed=1", "--test_file=c", "--train-file=d"]


def test_a_stream_is_read_only_as_far_as_it_is_needed(chat_model, tmp_path, monkeypatch):
    monkeypatch.setattr("flora_hf.app.tasks.stream.SHUFFLED_ROWS", 4)
    monkeypatch.setattr("flora_hf.app.tasks.chat.task.BATCH_ROWS", 2)
    (tmp_path / "set").mkdir()
    write(tmp_path / "set" / "train.jsonl", [{"prompt": f"A{n}", "response": "B" * (n < 60)} for n in range(500)])
    trained, encode = [], hf.PreTrainedTokenizerFast.apply_chat_template
    monkeypatch.setattr(datasets.DatasetBuilder, "download_and_prepare", None)
    monkeypatch.setattr(
        hf.PreTrainedTokenizerFast,
        "apply_chat_template",
        lambda self, turns, *args, **kwargs: (
            trained.append(turns[0]["content"]) or encode(self, turns, *args, **kwargs)
        ),
    )
    flags = ["--dataset_name", tmp_path / "set", "--streaming", "true", "--max_held_out", 5, "--max_steps", 3, *FAST]
    results = train(chat_model, tmp_path / "run", *flags)
    assert results["validation_samples"] == 5
    assert results["eval_loss"] < results["before_loss"]
    assert [trained.count(f"A{n}") for n in range(5)] == [2] * 5  # a prompt and its reply, for validation alone
    assert 12 <= len({text for text in trained if text[1:].isdigit()}) - 5 <= 20


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("flags", "micro_batch", "accumulation"),
    [("", 16, 1), ("--per_device_train_batch_size 2", 2, 8), ("--gradient_accumulation_steps 2", 8, 2),
     ("--total_batch_size 7", 7, 1), ("--per_device_train_batch_size 3 --gradient_accumulation_steps 1", 3, 1)],
)  # fmt: skip
def test_the_batch_is_divided_around_the_users_flags(flags, micro_batch, accumulation, chat_model, tmp_path):
    file = write_pairs(tmp_path / "mine.jsonl", 4)
    train(chat_model, tmp_path / "run", "--train_file", file, "--do_eval", "false", *flags.split())
    used = toy_chat.used_arguments(tmp_path / "run")
    assert (used.per_device_train_batch_size, used.gradient_accumulation_steps) == (micro_batch, accumulation)
    assert ("micro_batch_tokens" in (tmp_path / "run" / "run.json").read_text()) == (micro_batch in (16, 7))


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("width", "flags", "lr"),
    [(24, "--lora_rank 2", 1e-4), (4096, "--base_learning_rate 1e-4", 2e-5), (4096, "--learning_rate 3e-4", 3e-4)],
)
def test_a_wider_model_gets_a_lower_plain_rate_unless_the_user_names_one(width, flags, lr, tmp_path):
    model = toy_chat.save_model(tmp_path / "model", hidden_size=width, num_hidden_layers=1)
    file = write_pairs(tmp_path / "mine.jsonl", 1)
    train(model, tmp_path / "run", "--train_file", file, "--do_eval", "false", "--optim_args=rank=4", *flags.split())
    assert toy_chat.used_arguments(tmp_path / "run").learning_rate == lr


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("stored", "has_instructions", "loaded"),
    [("bfloat16", True, "bfloat16"), ("bfloat16", False, "float32"), ("float16", True, "bfloat16")],
)
def test_the_stored_dtype_is_kept_unless_it_is_slow_or_unsafe(stored, has_instructions, loaded, tmp_path, monkeypatch):
    monkeypatch.setattr("torch.cpu.get_capabilities", lambda: {"amx_bf16": has_instructions}, raising=False)
    model = toy_chat.save_model(tmp_path / "model")
    hf.AutoModelForCausalLM.from_pretrained(model, dtype=stored).save_pretrained(model)
    train(model, tmp_path / "run", "--train_file", write_pairs(tmp_path / "mine.jsonl", 4))
    assert str(hf.AutoModelForCausalLM.from_pretrained(tmp_path / "run").dtype) == f"torch.{loaded}"
