"""Compares a Trainer that packs with plain autograd on rows that go alone."""

import copy

import torch
import transformers as hf
from torch.nn.utils.rnn import pad_sequence

from flora_hf import pack_rows
from tests import tiny


def chats(count=6, start=10, vocabulary=tiny.VOCAB):
    """Rows of different lengths. All but the last have a common start, and the first two also the same question."""
    generator = torch.Generator().manual_seed(2)

    def tokens(length):
        return torch.randint(3, vocabulary, (length,), generator=generator)

    system, question, rows = tokens(start), tokens(4), []
    for index in range(count):
        prompt = torch.cat([system if index < count - 1 else tokens(2), question if index < 2 else tokens(index)])
        reply = tokens(2 + 3 * index % 7)
        rows.append({"input_ids": torch.cat([prompt, reply]), "labels": torch.cat([prompt * 0 - 100, reply])})
    return rows


def collate(rows, side="right"):
    fills = {"input_ids": 0, "labels": -100, "attention_mask": 0}
    rows = [row | {"attention_mask": torch.ones_like(row["input_ids"])} for row in rows]
    return {name: pad_sequence([row[name] for row in rows], True, fill, side) for name, fill in fills.items()}


def loss_and_gradients_alone(model, rows):
    model, total = copy.deepcopy(model), 0
    tokens = sum(int((row["labels"][1:] != -100).sum()) for row in rows)
    for row in rows:
        ids, labels = (row[name].to(model.device) for name in ("input_ids", "labels"))
        logits = model(input_ids=ids[None], use_cache=False).logits[0].float()
        loss = torch.nn.functional.cross_entropy(logits[:-1], labels[1:], reduction="sum") / tokens
        loss.backward()
        total += loss.item()
    return total, {name: weight.grad for name, weight in model.named_parameters() if weight.grad is not None}


def packed_trainer(folder, model, rows, tokens, share_starts=True, collator=collate, kind=hf.Trainer, **options):
    defaults = {"per_device_train_batch_size": len(rows), "gradient_accumulation_steps": 1, "max_steps": 1}
    run = tiny.trainer(folder, model, rows, kind, {"data_collator": collator}, **defaults | options)
    pack_rows(run, tokens, share_starts=share_starts)
    return run


def passes_of(model):
    """A list that gets the shape of the input of each training pass."""
    shapes = []
    model.get_input_embeddings().register_forward_pre_hook(
        lambda _, args: shapes.append(tuple(args[0].shape)) if torch.is_grad_enabled() else None
    )
    return shapes


def assert_packs_exactly(folder, model, rows, tokens, tolerance=1e-4, **options):
    """Return the shapes of the micro-batches."""
    loss, gradients = loss_and_gradients_alone(model, rows)
    largest, shapes = max(gradient.float().norm() for gradient in gradients.values()), passes_of(model)
    run = packed_trainer(folder, model, rows, tokens, max_grad_norm=0, **options)
    errors = {}

    def compare(optimizer, **_):
        for name, gradient in gradients.items():
            sketch = tiny.sketch_of(optimizer.optimizer, model.get_parameter(name))
            expected = sketch.compress(gradient.float())
            errors[name] = float((sketch.stored - expected).norm() / (expected.norm() + 1e-2 * largest))

    run.add_callback(tiny.Call(on_pre_optimizer_step=compare))
    assert abs(run.train().training_loss - loss) <= tolerance * loss
    assert max(errors.values()) <= tolerance, errors
    return shapes
