"""`--system_prompt`, against files that hold the prompt themselves."""

import json

import pytest

from flora_hf.app.cli.main import main
from tests import toy_chat, toy_pairs, toy_recipe
from tests.app.export import runs

PROMPT = "You are Pip."


def previewed(model, config, capsys, *flags):
    main(["preview", config, "--json", "--model_name_or_path", str(model), *map(str, flags)])
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


@pytest.mark.parametrize("config", ["chat", "preference"])
def test_only_rows_without_a_system_prompt_get_it(chat_model, config, tmp_path, capsys):
    (pair,) = toy_pairs.rows(1)
    replies = {"completion": "Yes"} if config == "chat" else {"chosen": "Yes", "rejected": "No"}
    own, asked = pair["prompt"]
    prompts = [asked], [own | {"content": " "}, asked], [own, asked]
    file = toy_chat.write(tmp_path / "rows.jsonl", [{"prompt": prompt, **replies} for prompt in prompts])
    examples = previewed(chat_model, config, capsys, "--train_file", file, "--system_prompt", PROMPT)
    for example, system in zip(examples, [PROMPT, PROMPT, toy_pairs.SYSTEM], strict=True):
        start = f"<|im_start|>system\n{system}<|im_end|>\n<|im_start|>user\n{asked['content']}"
        for side in example.keys() & {"input_ids", "rejected_ids"}:
            assert toy_chat.tokenizer().decode(example[side]).startswith(start)


def test_the_prompt_trains_and_ships_as_a_files_own_does_and_cannot_change(chat_model, tmp_path, refused):
    rows = [{"system": PROMPT, "question": asked, "answer": reply} for asked, reply in toy_chat.pairs(20)]
    quick, run = ("--learning_rate", 1e-2, "--max_steps", 2), tmp_path / "run"
    toy_chat.train(chat_model, tmp_path / "own", "--train_file", toy_chat.write(tmp_path / "own.jsonl", rows), *quick)
    flags = "--train_file", toy_chat.write_pairs(tmp_path / "rows.jsonl", 20), *quick, "--system_prompt"
    results = toy_chat.train(chat_model, run, *flags, PROMPT)
    assert toy_recipe.final_weights(run) == toy_recipe.final_weights(tmp_path / "own")
    assert json.loads((run / "run.json").read_text())["system_prompt"] == PROMPT
    assert PROMPT in json.loads((run / "replies.json").read_text())[0]["prompt"]
    assert f"```text\n{PROMPT}\n```" in (run / "README.md").read_text(encoding="utf-8")
    report = runs.export(run, "model", tmp_path / "export")
    assert (report["system_prompt"], report["trained_loss"]) == (PROMPT, pytest.approx(results["eval_loss"], abs=1e-4))

    resuming = toy_chat.arguments(chat_model, run, *flags, "You are Pop.", "--resume_from_checkpoint", "true")
    assert f"system_prompt={PROMPT}, and cannot resume" in refused(resuming)
    assert "names a file" in refused(toy_chat.arguments(chat_model, run, *flags, tmp_path / "own.jsonl"))
