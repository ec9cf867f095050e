import functools

import datasets
import pytest
import torch
import transformers as hf
from accelerate import Accelerator

from flora_hf.app.files.rows import Document
from flora_hf.app.tasks import token_loss
from flora_hf.app.tasks.batches import Collator, padding_id
from flora_hf.app.tasks.docstrings import docstring_rows
from flora_hf.app.tasks.examples import ParsedRow, Tally
from flora_hf.app.tasks.generation import generate
from flora_hf.app.tasks.language_modeling import LanguageModeling
from flora_hf.app.tasks.metrics import Bleu, Rouge
from flora_hf.app.tasks.summarization import Summarization
from flora_hf.packing.micro_batches import MicroBatch
from tests import tiny, toy_recipe


@functools.cache
def gpt2_tokenizer_and_config():
    name = "openai-community/gpt2"
    return hf.AutoTokenizer.from_pretrained(name), hf.AutoConfig.from_pretrained(name)


def gpt2_task(**options):
    prompt = {"source_prefix": "translate German to English: ", "source_suffix": ". English:"}
    options = Summarization.Options(**prompt, **options)
    return Summarization(options, *gpt2_tokenizer_and_config())


@pytest.mark.slow
def test_gpt2_learns_the_target_and_its_end_but_not_the_prompt_or_the_padding():
    task = gpt2_task()
    rows = task.tokenize(["Hallo", "Guten Morgen, Welt"], ["Hello", "Good morning, world"])
    batch = Collator(padding_id(task.tokenizer))([{key: rows[key][row] for key in rows} for row in range(2)])
    ids, labels, mask = (batch[key][0] for key in ("input_ids", "labels", "attention_mask"))
    assert task.tokenizer.decode(ids[mask == 1]) == "translate German to English: Hallo. English: Hello<|endoftext|>"
    assert task.tokenizer.decode(labels[labels != -100]) == " Hello<|endoftext|>"


def test_truncation_keeps_the_prefix_the_suffix_and_something_to_learn():
    task = gpt2_task(max_source_length=11, max_target_length=3)
    rows = task.tokenize(["a b c d e f g h", "a"], ["one two three four", "one"])
    assert (
        task.tokenizer.decode(rows["input_ids"][0]) == "translate German to English: a b. English: one two<|endoftext|>"
    )
    assert rows["cut"] == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_source_length": 9}, "only fits prefix and suffix"),
        ({"max_target_length": 1}, "no token for text"),
        ({"max_source_length": 1000}, "1024"),
    ],
)
def test_impossible_lengths_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gpt2_task(**options)


@pytest.mark.parametrize("name", ["t5", "gpt2"])
def test_sorted_batches_generate_what_single_rows_do(name):
    model = tiny.build(name, vocab_size=17, eos_token_id=1, initializer_range=0.5, initializer_factor=3.0)
    options = Summarization.Options(source_suffix=" :", max_source_length=20, max_target_length=5)
    task = Summarization(options, toy_recipe.tokenizer(name), model.config)
    sources = [" ".join(toy_recipe.WORDS[start : start + 1 + start % 5]) for start in range(9)]
    tokens = datasets.Dataset.from_dict(task.tokenize(sources, sources))
    alone = [generate(model, task, tokens.select([row]), 1, 1, Accelerator(cpu=True))[0] for row in range(9)]
    assert len(set(alone)) > 1
    assert generate(model, task, tokens, 4, 1, Accelerator(cpu=True)) == alone


@pytest.mark.parametrize("name", ["gpt2", "t5"], ids=["a tokenizer without an end", "one that adds it"])
@pytest.mark.parametrize(
    "parts", [["w0 w1 w2 w3 w4 w5 w6"], ["w0 w1", "w2 w3 w4 w5", "w6"], ["w0 w1 w2 w3 w4 w5 w6", ""]]
)
def test_language_modeling_predicts_every_token_but_the_first_once_and_one_end(name, parts):
    tokenizer = toy_recipe.tokenizer(name)
    task = LanguageModeling(LanguageModeling.Options(block_size=4), tokenizer, tiny.build("gpt2").config)
    rows = [ParsedRow(Document(text, index == len(parts) - 1), "") for index, text in enumerate(parts)]
    blocks = [tokenizer.decode(example.labels) for example in task.examples(rows * 2, Tally())]
    assert blocks == ["w0 w1 w2 w3", "w3 w4 w5 w6", "w6 </s>"] * 2


@pytest.mark.parametrize(
    ("name", "overrides"), [("llama", {}), ("gemma2", {"final_logit_softcapping": 0.1}), ("opt", {})]
)
def test_the_loss_of_each_row_comes_from_a_few_logits_at_a_time(name, overrides, monkeypatch):
    monkeypatch.setattr("flora_hf.lean.loss.CHUNK_TOKENS", 4)
    model, batch = tiny.build(name, **overrides).eval(), tiny.batch(name, count=3)
    batch["labels"][:, :3] = batch["labels"][0, -2:] = -100
    alone = [model(**{key: value[[row]] for key, value in batch.items()}).loss for row in range(3)]
    positions, passes = [], []
    model.lm_head.register_forward_hook(lambda module, inputs, logits: positions.append(logits.shape[1]))
    model.get_input_embeddings().register_forward_hook(lambda *_: passes.append(1))
    sums, counts = token_loss.row_losses(model, [MicroBatch.of_batch(batch)], "cpu")
    torch.testing.assert_close(sums / counts, torch.stack(alone))
    assert (positions, passes) == ([1, 4, 4, 4, 4], [1])  # the 16 learned tokens, after the pass through the decoder
    torch.testing.assert_close(
        token_loss.row_losses(model, [MicroBatch.of_batch(batch)], "cpu", chunks=False), (sums, counts)
    )
    assert "forward" not in vars(model.get_decoder())


def test_metrics_match_values_worked_out_by_hand():
    rouge = Rouge(keep_in_memory=True).compute(predictions=["the cats sat"], references=["the cat ran off"])
    assert rouge == pytest.approx({"rouge1": 400 / 7, "rouge2": 40, "rougeL": 400 / 7})
    bleu = Bleu(keep_in_memory=True).compute(predictions=["a b c d e"], references=["a b c d f"])
    assert bleu["bleu"] == pytest.approx(100 * (4 / 5 * 3 / 4 * 2 / 3 * 1 / 2) ** 0.25)
    assert "tok:13a" in bleu["bleu_signature"]


@pytest.mark.slow
def test_docstring_splits_share_no_text():
    train, test = docstring_rows("train"), docstring_rows("test")
    assert len(train) > 5 * len(test) > 400
    for column in ("document", "summary"):
        assert not {row[column] for row in train} & {row[column] for row in test}
