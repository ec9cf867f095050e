import copy
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import cross_entropy

from flora_hf import Flora
from flora_hf.lean import loss as chunked_loss
from flora_hf.lean.logits import LazyLogits
from tests import tiny
from tests.lean.parity import Work


class Headed(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.head = nn.Linear(12, 12), nn.Linear(12, 17)

    def get_output_embeddings(self):
        return self.head

    def forward(self, x):
        return self.head(self.body(x))


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, logits):
        return logits * 2

    @staticmethod
    def backward(ctx, gradient):
        return gradient * 2


@pytest.fixture(autouse=True, scope="module")
def _small_chunks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunked_loss, "CHUNK_TOKENS", 4)
        patch.setattr(chunked_loss, "BLOCK", (4, 7))
        yield


def compare(loss_of, tokens=6, rank=5, autocast=False, hook=None, **tolerance):
    """Check value and gradients against plain autograd. Return whether whole logits were made."""
    dtype = torch.float32 if autocast else torch.float64
    model, x = Headed().to(dtype), torch.randn(1, tokens, 12, dtype=dtype)
    plain, optimizer = copy.deepcopy(model), Flora(model, rank=rank, embeddings=True, chunked_loss=True)
    for twin in (model, plain) if hook else ():
        twin.head.weight.register_hook(hook)
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        logits = model(x)
        assert isinstance(logits, LazyLogits)
        actual, expected = loss_of(logits), loss_of(plain(x))
    torch.testing.assert_close(actual, expected, equal_nan=True, **tolerance)
    (actual * 0.3).backward()
    (expected * 0.3).backward()
    for weight, reference in zip(model.parameters(), plain.parameters(), strict=True):
        sketch = tiny.sketch_of(optimizer, weight)
        torch.testing.assert_close(sketch.open(), sketch.projection.compress(reference.grad), **tolerance)
    return logits.source.was_read


@given(
    labels=st.lists(st.sampled_from([-100, 0, 3, 16]), min_size=1, max_size=15),
    rank=st.sampled_from([2, 7, "full"]),
    reduction=st.sampled_from(["mean", "sum"]),
    most_kept=st.sampled_from([-1, 2**29]),
)
def test_chunked_loss_has_autograds_value_and_gradient(labels, rank, reduction, most_kept):
    target = torch.tensor(labels)
    with mock.patch.object(chunked_loss, "MOST_KEPT_BYTES", most_kept):
        assert not compare(
            lambda logits: cross_entropy(logits.view(-1, 17), target, reduction=reduction), len(labels), rank
        )


@pytest.mark.parametrize("labels", [[-100] * 6, [-100, 3, -100, -100, 0, -100]])
@pytest.mark.parametrize(("most_kept", "products"), [(2**29, 2), (-1, 3)])
def test_ignored_labels_cost_the_head_nothing(labels, most_kept, products, monkeypatch):
    monkeypatch.setattr(chunked_loss, "MOST_KEPT_BYTES", most_kept)
    model, target = Headed(), torch.tensor(labels)
    _optimizer = Flora(model, rank=5, embeddings=True, chunked_loss=True)
    hidden = torch.randn(6, 12, requires_grad=True)
    with Work() as work:
        cross_entropy(model.head(hidden), target, reduction="sum").backward()
    assert work.multiply_adds == (target >= 0).sum() * 17 * (products * 12 + 5)
    assert hidden.grad.any(1).tolist() == (target >= 0).tolist()


def test_in_fp16_the_loss_scale_reaches_the_smallest_probabilities():
    model, target = Headed(), torch.zeros(6, dtype=torch.long)
    with torch.no_grad():
        model.head.bias[1] = -17.0  # a probability of 1e-9, where fp16 ends at 6e-8
    plain, x = copy.deepcopy(model), torch.randn(6, 12)
    _optimizer = Flora(model, rank=5, chunked_loss=True)
    with torch.autocast("cpu", torch.float16):
        logits = model(x)
        (cross_entropy(logits.float(), target) * 2**14).backward()
    (cross_entropy(plain(x), target) * 2**14).backward()
    assert not logits.source.was_read
    torch.testing.assert_close(model.head.weight.grad[1], plain.head.weight.grad[1], rtol=0.05, atol=5e-7)
    assert model.head.weight.grad[1].abs().max() > 5e-6


def test_chunked_loss_under_autocast():
    target = torch.arange(6)
    assert not compare(
        lambda logits: cross_entropy(logits.float().view(-1, 17), target), autocast=True, atol=3e-3, rtol=0
    )


TRANSFORMS = {
    "scaled": lambda logits: 0.3 * logits * -2,
    "capped": lambda logits: torch.tanh(logits / 0.7) * 0.7,
    "capped twice": lambda logits: (logits.tanh() * 3).contiguous().tanh(),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize(("rank", "most_kept"), [(2, 2**29), ("full", 2**29), (2, -1)])
def test_the_loss_stays_chunked_when_the_logits_are_scaled_or_capped(transform, rank, most_kept, monkeypatch):
    monkeypatch.setattr(chunked_loss, "MOST_KEPT_BYTES", most_kept)
    target = torch.tensor([3, -100, 0, 16, 5, 5])
    assert not compare(lambda logits: cross_entropy(TRANSFORMS[transform](logits).view(-1, 17), target), rank=rank)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_the_loss_of_each_token_stays_chunked(transform):
    target = torch.tensor([3, -100, 0, 16, 5, 5])
    assert not compare(
        lambda logits: (
            cross_entropy(TRANSFORMS[transform](logits).view(-1, 17), target, reduction="none").square().sum()
        )
    )


READERS = {
    "square": lambda logits, target: cross_entropy((logits / 3).square().view(-1, 17), target),
    "scale for each word": lambda logits, target: cross_entropy(logits.view(-1, 17) * torch.arange(17), target),
    "capped for a custom function": lambda logits, target: Doubled.apply((logits / 3).tanh())[0, 1, 2],
    "smoothing": lambda logits, target: cross_entropy(logits.view(-1, 17), target, label_smoothing=0.1),
    "class weights": lambda logits, target: cross_entropy(logits.view(-1, 17), target, torch.arange(17.0).double()),
    "shifted": lambda logits, target: cross_entropy(logits[:, :-1].reshape(-1, 17), target[1:]),
    "in place": lambda logits, target: (logits.mul_(3), cross_entropy(logits.view(-1, 17), target))[1],
    "z loss": lambda logits, target: cross_entropy(logits.view(-1, 17), target) + logits.logsumexp(-1).square().sum(),
    "custom function": lambda logits, target: cross_entropy(Doubled.apply(logits.view(-1, 17)), target),
    "other shape": lambda logits, target: logits.view(17, -1)[2].sum(),
}


@pytest.mark.parametrize("reader", READERS)
def test_anything_else_that_reads_the_logits_gets_the_real_ones(reader):
    assert compare(lambda logits: READERS[reader](logits, torch.arange(6)))


def test_logits_read_after_the_update_are_refused():
    model = tiny.build()
    optimizer = Flora(model, rank=5, chunked_loss=True)
    output = model(**tiny.batch())
    output.loss.backward()
    optimizer.step()
    with pytest.raises(RuntimeError, match="chunked_loss=false"):
        output.logits.argmax()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["gpt2", "t5", "llama", "opt", "bert"])
@pytest.mark.parametrize(("options", "chunked"), [({}, True), ({"optim_args": "chunked_loss=false"}, False)])
def test_the_stock_trainer_never_makes_whole_logits(name, options, chunked, tmp_path):
    model, seen = tiny.build(name), []
    model.register_forward_hook(lambda _, __, output: seen.append(output.logits))
    tiny.trained(tmp_path, model, max_steps=1, **options)
    assert [isinstance(logits, LazyLogits) and not logits.source.was_read for logits in seen] == [chunked] * 2


@pytest.mark.parametrize("reader", ["plain", "custom function", "square"])
def test_a_hook_on_the_heads_weight_edits_its_gradient_and_keeps_the_chunked_loss(reader):
    loss_of = READERS.get(reader, lambda logits, target: cross_entropy(logits.view(-1, 17), target))
    mask = torch.arange(17).unsqueeze(1) % 2
    was_read = compare(lambda logits: loss_of(logits, torch.arange(6)), hook=lambda gradient: gradient * mask)
    assert was_read == (reader != "plain")
