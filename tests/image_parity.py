"""One update of `flora-hf train` on rows with images, beside plain autograd on the stock processor's inputs."""

import re

import pytest
import torch

from flora_hf.app.recipe.callbacks.meter import Meter
from tests import tiny, toy_chat, toy_images
from tests.app.models.checkpoints import first_loss


def step_flags(folder, conversations=toy_images.CONVERSATIONS):
    rows = toy_images.write_rows(folder, conversations)
    data = "--train_file", rows, "--validation_file", rows, "--num_replies", 4, "--max_reply_length", 3
    return (
        *data,
        "--total_batch_size",
        5,
        "--max_steps",
        1,
        "--learning_rate",
        1e-2,
        "--logging_steps",
        1,
        "--dtype",
        "auto",
    )


def one_step(base, folder, *flags):
    return toy_chat.train(base, folder / "run", *step_flags(folder), "--save_strategy", "no", *flags)


def assert_update_is_autograds(base, folder, monkeypatch, *flags, tolerance=2e-4):
    """Return the run's results."""
    toy_images.write_images(folder)
    stock, processor = toy_images.load(base)
    (loss := toy_images.mean_loss(stock, processor, folder)).backward()
    trains = {
        name
        for name, _ in stock.named_parameters()
        if "--train_vision" in flags or not re.search(toy_images.TOWER, name)
    }
    gradients = {name: one.grad for name, one in stock.named_parameters() if name in trains and one.grad is not None}
    largest, errors = max(gradient.norm() for gradient in gradients.values()), {}

    def compare(*_, model, optimizer, **__):
        assert {name for name, weight in model.named_parameters() if weight.requires_grad} == trains
        for name, gradient in gradients.items():
            sketch = tiny.sketch_of(optimizer.optimizer, model.get_parameter(name))
            expected = sketch.compress(gradient.to(sketch.stored.device))
            errors[name] = float((sketch.stored - expected).norm().cpu() / (expected.norm().cpu() + 1e-2 * largest))

    monkeypatch.setattr(Meter, "on_pre_optimizer_step", compare)
    results = one_step(base, folder, "--optim_args", "rank=8", "--max_grad_norm", 0, *flags)
    assert max(errors.values()) <= tolerance, errors
    assert [first_loss(folder / "run"), results["before_loss"]] == pytest.approx([loss.item()] * 2, rel=tolerance)
    trained, processor = toy_images.load(folder / "run")
    moved = {name for name, weight in trained.named_parameters() if not torch.equal(weight, stock.get_parameter(name))}
    assert {name for name, one in gradients.items() if one.norm() > 1e-4 * largest} <= moved <= trains
    with torch.no_grad():
        assert results["eval_loss"] == pytest.approx(
            toy_images.mean_loss(trained, processor, folder).item(), rel=tolerance
        )
    return results
