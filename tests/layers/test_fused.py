import copy
import gc
import pickle
import weakref

import pytest
import torch
from accelerate.hooks import AlignDevicesHook, add_hook_to_module
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from transformers.pytorch_utils import Conv1D

from flora_hf import Flora
from flora_hf.optim.gradient import SketchedGradient
from tests import tiny


class OwnForward(nn.Linear):
    def forward(self, x):
        return super().forward(x * 2) ** 2


class Tied(nn.Module):
    """Uses one weight as an embedding, as a head, and directly, as a fused loss does."""

    def __init__(self, rows, width):
        super().__init__()
        self.embedding, self.head = nn.Embedding(rows, width), nn.Linear(width, rows, bias=False)
        self.head.weight = self.embedding.weight

    def forward(self, ids):
        hidden = self.embedding(ids).tanh()
        return self.head(hidden) + hidden.cos() @ self.head.weight.T


def floats(rows, width, lead):
    return torch.randn(*lead, width, dtype=torch.float64, requires_grad=True)


def ids(rows, width, lead):
    return torch.randint(rows, lead)


KINDS = {
    "linear": (lambda rows, width: nn.Linear(width, rows), floats),
    "conv1d": (Conv1D, floats),
    "embedding": (lambda rows, width: nn.Embedding(rows, width, padding_idx=0), ids),
    "sparse embedding": (lambda rows, width: nn.Embedding(rows, width, sparse=True, max_norm=9.0), ids),
    "tied": (Tied, ids),
    "own forward": (lambda rows, width: OwnForward(width, rows), floats),
    "convolution": (lambda rows, width: nn.Conv1d(width, rows, 2), lambda _, width, __: floats(0, 3, (2, width))),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", KINDS)
@given(
    rows=st.integers(1, 20),
    width=st.integers(1, 20),
    rank=st.integers(1, 12),
    lead=st.lists(st.integers(1, 4), min_size=1, max_size=3).map(tuple),
    projection=st.sampled_from(["fold", "gaussian"]),
)
def test_sketch_equals_projected_autograd_gradient(kind, rows, width, rank, lead, projection):
    make, make_input = KINDS[kind]
    layer = make(rows, width).double()
    plain = copy.deepcopy(layer)
    optimizer = Flora(layer, rank=rank, projection=projection, embeddings=True)
    for _ in range(2):
        x = make_input(rows, width, lead)
        twin = x.detach().requires_grad_(x.requires_grad)
        layer(x).mul_(2).sin().sum().backward()
        plain(twin).mul_(2).sin().sum().backward()
        torch.testing.assert_close(x.grad, twin.grad)
    for weight, reference in zip(layer.parameters(), plain.parameters(), strict=True):
        sketch = tiny.sketch_of(optimizer, weight)
        expected = sketch.spec.layout.matrix(reference.grad.to_dense())
        if sketch.compressed:
            expected = expected @ tiny.matrix_of(sketch.projection).T
        torch.testing.assert_close(sketch.open(), expected)


class Allocations(TorchDispatchMode):
    """Records the shape of every tensor that is neither a view nor the result of in-place work."""

    def __init__(self):
        super().__init__()
        self.shapes = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if type(result) is torch.Tensor and not result.is_meta and func._schema.returns[0].alias_info is None:
            self.shapes.add(tuple(sorted(result.shape)))
        return result


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["gpt2", "t5", "llama"])
@pytest.mark.parametrize("options", [{}, {"beta1": 0.9, "chunked_loss": True, "weight_decay": 0.1}])
def test_no_tensor_of_a_compressed_weights_size_is_ever_made(name, options):
    model, batch = tiny.build(name), tiny.batch(name)
    optimizer = Flora(model, rank=5, embeddings=True, **options)
    shapes = {tuple(sorted(w.shape)) for w in model.parameters() if tiny.sketch_of(optimizer, w).compressed}
    with Allocations() as allocations:
        model(**batch).loss.backward()
        optimizer.step()
    assert len(shapes) > 2
    assert not shapes & allocations.shapes


def test_fused_layer_releases_its_input():
    layer = nn.Linear(16, 16)
    optimizer = Flora(layer, rank=4)
    x = torch.randn(3, 16, requires_grad=True) * 2
    storage, output = weakref.ref(x.untyped_storage()), layer(x)
    del x
    assert storage() is None
    output.sum().backward()
    assert tiny.sketch_of(optimizer, layer.weight).stored.shape == (16, 4)


def test_query_key_and_value_share_one_projected_input():
    model = tiny.build()
    _optimizer = Flora(model, rank=5)
    attention, x = model.model.layers[0].self_attn, torch.randn(3, 24)
    outputs = [layer(x) for layer in (attention.q_proj, attention.k_proj, attention.v_proj)]
    assert len({output.grad_fn.saved_tensors[0].data_ptr() for output in outputs}) == 1
    changed = attention.v_proj(x.mul_(2))
    torch.testing.assert_close(changed.grad_fn.saved_tensors[0], 2 * outputs[0].grad_fn.saved_tensors[0])


def test_autocast_keeps_no_second_copy_of_a_weight():
    layer = nn.Linear(16, 16)
    _optimizer = Flora(layer, rank=4)
    with torch.autocast("cpu", torch.bfloat16):
        output = layer(torch.randn(3, 16, requires_grad=True))
    projected, weight = output.grad_fn.saved_tensors
    assert (projected.dtype, weight.data_ptr()) == (torch.bfloat16, layer.weight.data_ptr())


def test_gradient_penalty_matches_autograd():
    model = nn.Sequential(nn.Linear(8, 9), nn.Tanh(), nn.Linear(9, 7)).double()
    plain, x = copy.deepcopy(model), floats(0, 8, (3,))
    optimizer = Flora(model, rank=3)
    for network in (model, plain):
        (slope,) = torch.autograd.grad(network(x).sum(), x, create_graph=True)
        assert network[0].weight.grad is None
        slope.square().sum().backward()
    sketch = tiny.sketch_of(optimizer, model[0].weight)
    torch.testing.assert_close(sketch.open(), plain[0].weight.grad @ tiny.matrix_of(sketch.projection).T)


def test_asking_for_a_dense_gradient_is_refused():
    layer = nn.Linear(8, 8)
    _optimizer = Flora(layer, rank=2)
    with pytest.raises(RuntimeError, match="dense gradient of weight"):
        torch.autograd.grad(layer(torch.randn(8)).sum(), layer.weight)


def test_a_users_hook_on_the_weight_still_masks_its_gradient():
    layer = nn.Embedding(8, 8)
    before, optimizer = layer.weight.detach().clone(), Flora(layer, rank=2, embeddings=True)
    layer.weight.register_hook(lambda gradient: gradient * (torch.arange(8) >= 6)[:, None])
    layer(torch.arange(8)).sin().sum().backward()
    optimizer.step()
    assert (layer.weight != before).any(1).tolist() == [False] * 6 + [True] * 2


def test_layer_under_a_device_map_hook_is_fused_and_restored():
    layer = add_hook_to_module(nn.Linear(8, 8), AlignDevicesHook("cpu"))
    own = layer._old_forward
    optimizer = Flora(layer, rank=2)
    outputs = layer(torch.randn(8))
    assert outputs.grad_fn.saved_tensors[0].shape == (2,)
    optimizer.detach()
    assert layer._old_forward == own


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_of_an_attached_model_is_plain(duplicate):
    model = tiny.build("gpt2")
    _optimizer = Flora(model, rank=5)
    twin = duplicate(model)
    twin(**tiny.batch()).loss.backward()
    tiny.assert_plain(twin)
    assert all(weight.grad is None for weight in model.parameters())
    assert all(weight.grad is not None for weight in twin.parameters())


def test_a_second_optimizer_replaces_the_first():
    layer = nn.Linear(8, 8)
    first = Flora(layer, rank=2)
    layer(torch.randn(8)).sum().backward()
    second = Flora(layer, rank=3)
    layer(torch.randn(8)).sum().backward()
    first.detach()
    assert isinstance(layer.weight.grad, SketchedGradient)
    assert layer.weight.grad.sketch.shape == (8, 3)
    second.detach()
    tiny.assert_plain(layer)


def test_a_dropped_optimizer_leaves_a_plain_model():
    model = tiny.build("gpt2")
    optimizer = Flora(model, rank=5, layerwise=True)
    model(**tiny.batch()).loss.backward()
    del optimizer
    gc.collect()
    tiny.assert_plain(model)


def test_another_optimizer_cannot_use_a_sketch_by_accident():
    layer = nn.Linear(8, 8)
    _optimizer = Flora(layer, rank=2)
    layer(torch.randn(8)).sum().backward()
    with pytest.raises(RuntimeError, match=r"call `detach\(\)`"):
        torch.optim.AdamW(layer.parameters()).step()


def compressed_names(model, **options):
    optimizer = Flora(model, rank=5, **options)
    return {name for name, weight in model.named_parameters() if tiny.sketch_of(optimizer, weight).compressed}


@pytest.mark.parametrize("targets", ["q_proj|up_proj", ["q_proj", "up_proj"], r".*\.(q|up)_proj"])
def test_target_modules_take_names_or_a_pattern(targets):
    names = compressed_names(tiny.build(), target_modules=targets)
    assert sorted(name.split(".")[-2] for name in names) == ["q_proj", "q_proj", "up_proj", "up_proj"]


def test_embeddings_and_an_untied_head_are_uncompressed_by_default():
    model = tiny.build()
    extra = compressed_names(model, embeddings=True) - compressed_names(model)
    assert extra == {"model.embed_tokens.weight", "lm_head.weight"}


@pytest.mark.parametrize("targets", ["q_prj", "q_proj|nothing", "lm_head"])
def test_a_target_that_matches_nothing_is_an_error(targets):
    with pytest.raises(ValueError, match=f"'{targets.split('|')[-1]}' matches no trainable matrix"):
        Flora(tiny.build(), target_modules=targets)
