"""Lean RMSNorm. transformers' version saves its input in fp32 and a normalised copy, where the input is enough.

Unless it is fused, the forward pass stays the module's own, with its casts, so the outputs are the same bit for bit.
"""

import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flora_hf.compat.probing import has_hooks, twin_of
from flora_hf.compat.tensors import version
from flora_hf.lean.checking import LeanModule, agree, behaviour, differentiable_gradients, examined, library_of, probe
from flora_hf.lean.precision import product_dtype
from flora_hf.lean.tiles import Origin
from flora_hf.optim.fusion import fused, is_worth_fusing
from flora_hf.optim.layout import sum_dtype

# A large 16-bit input is converted to fp32 in pieces of this many entries.
PIECE_ENTRIES = 2**23


class NormForm(NamedTuple):
    """The attributes with which a module computes x / √(mean(x²) + eps) · (offset + weight) over the last axis."""

    eps_name: str
    weight_name: str | None
    offset: int


class LeanNorm(LeanModule):
    """Replaces the forward of an RMSNorm, which it recognises by what it computes, and saves only its input."""

    noun = "norm"

    @classmethod
    def resembles(cls, module: nn.Module) -> bool:
        is_torchs = library_of(module) == "torch"  # torch's norms are already fused on a GPU
        return "norm" in type(module).__name__.lower() and not is_torchs and not any(module.children())

    def __init__(self, module: nn.Module, warned: set[str]) -> None:
        self.form = examined(module, _find_form, "not a plain RMSNorm")
        self._dtypes: dict[tuple[Any, ...], torch.dtype] = {}
        super().__init__(module, warned)

    def __call__(self, *args: Any, **kwargs: Any) -> Tensor:
        if len(args) != 1 or kwargs or self.must_use_original(args[0]):
            return self.original(*args, **kwargs)
        (inputs,), name = args, self.form.weight_name
        weight = None if name is None else getattr(self.module, name)
        # Most norms round fp64 to fp32 internally, which our backward pass would not reproduce exactly.
        if inputs.ndim < 2 or inputs.itemsize > 4 or (weight is not None and weight.shape != inputs.shape[-1:]):
            return self.original(inputs)
        in_pieces = self.may_tile and inputs.itemsize < 4 and inputs.numel() > PIECE_ENTRIES
        is_large = in_pieces or is_worth_fusing(inputs)
        if not (torch.is_grad_enabled() or is_large):
            return self.original(inputs)
        eps = getattr(self.module, self.form.eps_name)
        dtype = self._output_dtype(inputs, weight) if is_large else None
        outputs = _Norm.apply(inputs, weight, self.original, eps, self.form.offset, in_pieces, dtype)
        if outputs.grad_fn is not None and not has_hooks(self.module):
            outputs.grad_fn.origin = Origin(weakref.ref(inputs), self.module, version(outputs))
        return outputs

    def _output_dtype(self, inputs: Tensor, weight: Tensor | None) -> torch.dtype:
        key = inputs.dtype, None if weight is None else weight.dtype, product_dtype(inputs, inputs.device.type)
        if key not in self._dtypes:
            with torch.no_grad():
                self._dtypes[key] = self.original(inputs[(slice(1),) * (inputs.ndim - 1)]).dtype
        return self._dtypes[key]


def _rms_norm(inputs: Tensor, weight: Tensor | None, eps: float, offset: int) -> Tensor:
    inputs = inputs.to(sum_dtype(inputs))
    normalised = inputs * (inputs.square().mean(-1, keepdim=True) + eps).rsqrt()
    return normalised if weight is None else normalised * (weight.to(inputs.dtype) + offset)


def _find_form(module: nn.Module) -> NormForm | None:
    """Run a copy of `module` with a random weight, and find the epsilon and offset that give the same results."""
    shapes = {name: weight.shape for name, weight in module.named_parameters()}
    if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        return None
    weights = {name: nn.Parameter(torch.randn(shape, dtype=torch.float32)) for name, shape in shapes.items()}
    name, weight = next(iter(weights.items()), (None, None))
    twin = twin_of(module, weights)
    tokens = probe(240 if weight is None else len(weight))
    # Norms on queries and keys get four axes.
    samples = [tokens.requires_grad_(), tokens.detach().unsqueeze(1).requires_grad_()]
    own = [behaviour(twin.forward(sample), [sample, *weights.values()]) for sample in samples]
    for eps_name, eps in vars(module).items():
        for offset in (0, 1) if isinstance(eps, float) else ():
            ours = (behaviour(_rms_norm(x, weight, eps, offset), [x, *weights.values()]) for x in samples)
            if all(map(agree, ours, own)):
                return NormForm(eps_name, name, offset)
    return None


def _pieces(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Split tensors of one shape into matching slices, along the longest axis but the last."""
    shape = tensors[0].shape
    axis = max(range(len(shape) - 1), key=shape.__getitem__)
    step = max(1, PIECE_ENTRIES * shape[axis] // shape.numel())
    return zip(*(tensor.split(step, axis) for tensor in tensors), strict=True)


class _Norm(torch.autograd.Function):
    """Calls `norm` without autograd, and differentiates it from its input alone."""

    @staticmethod
    def forward(
        ctx: Any, inputs: Tensor, weight: Tensor | None, norm: Callable[[Tensor], Tensor], *options: Any
    ) -> Tensor:
        ctx.eps, ctx.offset, ctx.in_pieces, dtype = options
        ctx.save_for_backward(inputs, weight)
        if is_worth_fusing(inputs):
            widened = None if weight is None else weight.detach().to(torch.promote_types(weight.dtype, inputs.dtype))
            if (
                outputs := fused(_normalised, [inputs.flatten(0, -2)], widened, ctx.eps, ctx.offset, dtype)
            ) is not None:
                return outputs.view(inputs.shape).detach()
        if not ctx.in_pieces:
            return norm(inputs).detach()
        outputs = torch.empty_like(inputs, dtype=dtype)
        for piece, target in _pieces(inputs, outputs):
            target.copy_(norm(piece))
        return outputs

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[Tensor | None, ...]:
        inputs, weight = ctx.saved_tensors
        if torch.is_grad_enabled():
            outputs = _rms_norm(inputs, weight, ctx.eps, ctx.offset)
            return *differentiable_gradients(outputs, (inputs, weight), deltas), *[None] * 5
        dtype = sum_dtype(inputs)
        # Always a copy: how `mv` rounds depends on the address, and a resumed run's weights are mapped from a file.
        scale = inputs.new_ones(inputs.shape[-1], dtype=dtype) if weight is None else weight.to(dtype) + ctx.offset
        with torch.autocast(inputs.device.type, enabled=False):
            if is_worth_fusing(inputs) and (
                both := fused(_fusable_gradients, [deltas.flatten(0, -2), inputs.flatten(0, -2)], scale, ctx.eps)
            ):
                input_gradients, weight_gradient = both[0].view(inputs.shape), both[1]
            elif not ctx.in_pieces:
                input_gradients, weight_gradient = _gradients(deltas, inputs, scale, ctx.eps)
            else:
                input_gradients, weight_gradient = torch.empty_like(inputs), torch.zeros_like(scale)
                for piece, piece_deltas, target in _pieces(inputs, deltas, input_gradients):
                    gradients, piece_gradient = _gradients(piece_deltas, piece, scale, ctx.eps)
                    target.copy_(gradients)
                    weight_gradient += piece_gradient
                    del gradients
        return input_gradients, weight_gradient if ctx.needs_input_grad[1] else None, *[None] * 5


def _normalised(inputs: Tensor, weight: Tensor | None, eps: float, offset: int, dtype: torch.dtype) -> Tensor:
    return _rms_norm(inputs, weight, eps, offset).to(dtype)


def _fusable_gradients(deltas: Tensor, inputs: Tensor, scale: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Return the gradients of the input and the scale, for (tokens, width)."""
    inverse_rms = (inputs.float().square().mean(-1, keepdim=True) + eps).rsqrt()
    normalised, scaled = inputs * inverse_rms, deltas * scale
    input_gradients = (scaled - normalised * (scaled * normalised).mean(-1, keepdim=True)) * inverse_rms
    return input_gradients.to(inputs.dtype), (deltas * normalised).sum(0)


def _gradients(deltas: Tensor, inputs: Tensor, scale: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Return the gradients of the input and the scale, by LayerNorm's fused backward kernel.

    Given a mean of zero, that kernel differs from RMSNorm's gradient by one term for each token, which is added back.
    """
    deltas, inputs, width = deltas.to(scale.dtype).contiguous(), inputs.to(scale.dtype).contiguous(), len(scale)
    norms = torch.linalg.vector_norm(inputs, dim=-1, keepdim=True)
    inverse_rms = torch.full_like(norms, eps).addcmul_(norms, norms, value=1 / width).rsqrt_()
    input_gradients, scale_gradient, _ = torch.ops.aten.native_layer_norm_backward(
        deltas, inputs, [width], norms.zero_(), inverse_rms, scale, None, [True, True, False]
    )
    sums = deltas.view(-1, width).mv(scale).view(norms.shape)
    return input_gradients.addcmul_(sums, inverse_rms, value=1 / width), scale_gradient
