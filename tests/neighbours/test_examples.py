"""The examples of docs/getting-started.md, as they are written there, against the real libraries."""

import json
import re
import shlex
import sys

import datasets
import diffusers
import pytest
import sentence_transformers as st
import torch
import transformers as hf
from sentence_transformers.sentence_transformer.losses import SoftmaxLoss

from flora_hf import Flora, FloraCallback, FloraConfig
from flora_hf.app.cli.main import main
from flora_hf.trainer.lookup import unwrap
from tests import launch, tiny

PAGE = (launch.ROOT / "docs" / "getting-started.md").read_text(encoding="utf-8")
WORDS = ["red", "green", "blue", "black", "white", "grey", "pink", "brown"]
TEXTS = [f"The sky is {word} today." for word in WORDS]
PROMPTS = {"prompt": [f"The {word} sky is" for word in WORDS]}
PAIRS = {**PROMPTS, "chosen": [f" {word}" for word in WORDS], "rejected": [" not here"] * 8}


def example(heading):
    return re.search(rf"# {heading}\n.*?```\w+\n(.*?)```", PAGE, re.DOTALL)[1]


def run(heading, **given):
    exec(example(heading), given)
    return given


@pytest.fixture(autouse=True)
def _in_a_folder_without_a_card(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("transformers.training_args.is_torch_bf16_gpu_available", lambda: True)  # TRL's default


def saved(model, folder):
    tokenizer = hf.AutoTokenizer.from_pretrained("distilbert/distilgpt2", pad_token="<|endoftext|>")
    model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    return saved(tiny.build(), tmp_path_factory.mktemp("llama"))


def assert_trained(model, before, optimizer=None):
    if optimizer is not None:
        assert isinstance(unwrap(optimizer), Flora)
    pairs = zip(model.named_parameters(), before.parameters(), strict=True)
    assert [key for (key, new), old in pairs if torch.equal(new, old) and "pooler" not in key] == []


@pytest.mark.parametrize(("heading", "rows"), [("SFT", {"text": TEXTS}), ("DPO", PAIRS), ("GRPO", PROMPTS)])
def test_trl(heading, rows, llama, caplog):
    trainer = run(heading, name=llama, dataset=datasets.Dataset.from_dict(rows))["trainer"]
    assert_trained(trainer.model, hf.AutoModelForCausalLM.from_pretrained(llama), trainer.optimizer)
    assert not [record for record in caplog.records if record.name == "flora_hf" and record.levelname == "WARNING"]
    tiny.assert_plain(trainer.model)


@pytest.mark.parametrize(
    ("script", "rows", "flags"),
    [
        ("sft", {"text": TEXTS}, ""),
        ("dpo", PAIRS, ""),
        ("grpo", PROMPTS, "--reward_funcs rewards.brevity --num_generations 4 --max_completion_length 8"),
    ],
)
def test_trl_from_the_command_line(script, rows, flags, llama, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", sys.argv)
    datasets.Dataset.from_dict(rows).to_json(tmp_path / "data" / "train.jsonl")
    (tmp_path / "rewards.py").write_text("def brevity(completions, **_):\n    return [-len(c) for c in completions]\n")
    command = example("From the command line").replace("NAME", llama).replace("DATA", "data").replace("sft", script)
    main(shlex.split(f"{command} {flags} --max_steps 2 --logging_steps 1 --learning_rate 1e-3")[1:])
    output = tmp_path / "outputs" / script
    assert_trained(*map(hf.AutoModelForCausalLM.from_pretrained, (output, llama)))
    assert (
        "flora_state_mib" in json.loads((output / "checkpoint-2" / "trainer_state.json").read_text())["log_history"][0]
    )


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    return saved(hf.BertModel(tiny.build("bert").config), tmp_path_factory.mktemp("bert"))


def test_sentence_transformers(encoder):
    rows = datasets.Dataset.from_dict({"anchor": WORDS, "positive": TEXTS})
    trainer = run("sentence-transformers", name=encoder, dataset=rows)["trainer"]
    assert_trained(trainer.model, st.SentenceTransformer(encoder), trainer.optimizer)


@pytest.mark.parametrize("by_flag", [True, False])
def test_sentence_transformers_keeps_its_loss_weights_and_learning_rates(by_flag, encoder):
    model = st.SentenceTransformer(encoder)
    loss = SoftmaxLoss(model, 24, 2)
    options = {"optim": "flora", "optim_args": "rank=5"} if by_flag else {}
    args = st.SentenceTransformerTrainingArguments(
        "outputs", learning_rate=1e-2, learning_rate_mapping={"value": 1e-4}, max_steps=1, **options
    )
    rows = datasets.Dataset.from_dict({"left": WORDS, "right": TEXTS, "label": [0, 1] * 4})
    before, callbacks = tiny.weights(loss), [] if by_flag else [FloraCallback(FloraConfig(rank=5))]
    st.SentenceTransformerTrainer(model, args, rows, loss=loss, callbacks=callbacks).train()
    steps = {
        ".".join(key.split(".")[-2:]): (w - before[key]).square().mean().sqrt() for key, w in loss.named_parameters()
    }
    assert steps["classifier.weight"].item() == pytest.approx(1e-2, rel=0.3)
    assert steps["value.weight"].item() == pytest.approx(1e-4, rel=0.3)


def test_lightning(llama):
    batches = torch.utils.data.DataLoader(tiny.examples(), batch_size=2)
    trainer = run("Lightning", name=llama, batches=batches)["trainer"]
    assert_trained(
        trainer.lightning_module.model, hf.AutoModelForCausalLM.from_pretrained(llama), trainer.optimizers[0]
    )


def test_diffusers(tmp_path):
    blocks = {"down_block_types": ["DownBlock2D", "AttnDownBlock2D"], "up_block_types": ["AttnUpBlock2D", "UpBlock2D"]}
    before = diffusers.UNet2DModel(8, block_out_channels=(16, 32), norm_num_groups=4, layers_per_block=1, **blocks)
    before.save_pretrained(tmp_path)
    given = run("diffusers", name=str(tmp_path), batches=torch.rand(3, 2, 3, 8, 8) * 2 - 1)
    assert_trained(given["model"], before, given["optimizer"])
