"""The fused path of stacked experts: a weight of (experts, rows, columns), with a sketch for each expert.

The module runs its own forward, and only its products with such a weight are replaced. So its routing, gates, biases
and norms need no support here, and its outputs stay the same to the bit.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from flora_hf.compat import grouped
from flora_hf.compat.autograd import has_gradient_hooks
from flora_hf.compat.recomputation import Pass, current_pass
from flora_hf.compat.tensors import only_memory_counts
from flora_hf.layers.fused import weight_gradient_is_wanted
from flora_hf.layers.linear import without_values
from flora_hf.lean.forward_override import ForwardOverride
from flora_hf.optim.layout import Layout, add_product_
from flora_hf.optim.sketch import Sketch

_PRODUCTS = {torch.matmul, Tensor.matmul, Tensor.__matmul__, torch.mm, Tensor.mm, torch.bmm, Tensor.bmm}


class FusedExperts(ForwardOverride):
    """Replaces the forward of a module that holds the stacked weights of `sketches`."""

    def __init__(self, module: nn.Module, sketches: Sequence[Sketch]) -> None:
        super().__init__(module)
        self.sketches = sketches
        self._awaiting_backward: weakref.WeakSet[_HostOffsets] = weakref.WeakSet()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling() or not (self.active and torch.is_grad_enabled()):
            return self.original(*args, **kwargs)
        trained = [each for each in self.sketches if each.weight.requires_grad and not has_gradient_hooks(each.weight)]
        with _FusedProducts(trained, self._host_offsets()):
            return self.original(*args, **kwargs)

    def _host_offsets(self) -> "_HostOffsets":
        """A checkpoint's recomputation takes those of its first pass. If only one graph is alive, that is its own."""
        if current_pass() is Pass.SECOND and len(self._awaiting_backward) == 1:
            (first,) = self._awaiting_backward
            return _HostOffsets(first.copies)
        self._awaiting_backward.add(offsets := _HostOffsets([]))
        return offsets


class _HostOffsets:
    """The ends of the experts' rows in one forward pass, copied to the host once for all products that loop."""

    def __init__(self, copies: Sequence[Tensor]) -> None:
        self.copies = list(copies)  # in the order of their first use
        self._latest: Tensor | None = None
        self._index = -1

    def of(self, offsets: Tensor) -> Tensor:
        if offsets is not self._latest:
            self._latest, self._index = offsets, self._index + 1
        if self._index == len(self.copies):
            self.copies.append(offsets.cpu())
        return self.copies[self._index]


class _View(NamedTuple):
    """How a tensor views a stacked weight."""

    sketch: Sketch
    expert: int | None = None  # None if it has all of them
    is_transposed: bool = False

    def transposed(self) -> "_View":
        return self._replace(is_transposed=not self.is_transposed)

    def of(self, weight: Tensor) -> Tensor:
        matrices = weight if self.expert is None else weight[self.expert]
        return matrices.mT if self.is_transposed else matrices

    @property
    def projects_inputs(self) -> bool:
        """Whether, in the product `inputs @ view`, the axis of the inputs is the one that the sketch compresses."""
        return self.is_transposed == (self.sketch.spec.layout is Layout.PLAIN)


class _FusedProducts(TorchFunctionMode):
    """Follows the views of the weights, and redirects the products with them to `_Product`.

    Any other use of a weight is left to autograd, so its gradient takes the fallback.
    """

    def __init__(self, sketches: Sequence[Sketch], host_offsets: _HostOffsets) -> None:
        super().__init__()
        self._host_offsets = host_offsets
        # Each tensor is kept, so that no other gets its id.
        self._views: dict[int, tuple[Tensor, _View]] = {
            id(each.weight): (each.weight, _View(each)) for each in sketches
        }

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if len(args) >= 2 and id(args[1]) in self._views and torch.is_grad_enabled():
            outputs = _fused(func, self._views[id(args[1])][1], args, kwargs, self._host_offsets)
            if outputs is not None:
                return outputs
        if not args or id(args[0]) not in self._views or kwargs:
            return func(*args, **kwargs)
        if func is Tensor.__getitem__ and isinstance(args[1], Tensor) and _is_one_index(args[1]):
            args = args[0], int(args[1])  # torch would wait for the index too
        result = func(*args)
        if view := _view_after(func, self._views[id(args[0])][1], args[1:]):
            self._views[id(result)] = result, view
        return result


def _is_one_index(index: Tensor) -> bool:
    return index.ndim == 0 and index.dtype in (torch.int32, torch.int64)


def _view_after(func: Any, view: _View, args: Any) -> _View | None:
    axes = 3 if view.expert is None else 2
    if func is Tensor.__getitem__ and type(args[0]) is int and axes == 3:
        return view._replace(expert=args[0])
    if func in (Tensor.transpose, torch.transpose) and {axis % axes for axis in args} == {axes - 2, axes - 1}:
        return view.transposed()
    if func == Tensor.mT.__get__ or (axes == 2 and func in (Tensor.T.__get__, Tensor.t)):  # type: ignore[attr-defined]
        return view.transposed()
    return None


def _fused(func: Any, view: _View, args: Any, kwargs: dict[str, Any], on_host: _HostOffsets) -> Tensor | None:
    """Return `func(*args, **kwargs)` with a backward pass that adds to the sketch, or None if it is no product."""
    inputs, matrices, *others = args
    given = [value for value in (*others, *kwargs.values()) if value is not None]
    bias = offsets = None
    if func is nn.functional.linear and view.expert is not None:
        view, bias = view.transposed(), next(iter(given), None)
    elif grouped.is_grouped_product(func) and view.expert is None and inputs.ndim == 2 and len(given) == 1:
        (offsets,) = given
        if not (offsets.is_cpu or grouped.has_grouped_kernel(inputs)):
            offsets = on_host.of(offsets)
            func, others, kwargs = grouped.multiply_in_loop, [offsets], {}
    elif func not in _PRODUCTS or given or (view.expert is None and inputs.shape[:-2] != matrices.shape[:1]):
        return None

    def multiply() -> Tensor:
        # Autocast would keep a second copy of a weight that requires a gradient.
        return func(inputs, matrices.detach(), *others, **kwargs)

    return _Product.apply(inputs, view.sketch.weight, bias, offsets, view, multiply, func, on_host)


class _Product(torch.autograd.Function):
    """`inputs @ view`, by one expert, by each expert for its own batch, or by each for its rows up to `offsets`.

    With inputs x and output gradients δ, an expert's sketch gets δᵀ (x Aᵀ) or xᵀ (δ Aᵀ), whichever side is projected.
    """

    @staticmethod
    def forward(
        ctx: Any, inputs: Tensor, weight: Tensor, bias: Tensor | None, offsets: Tensor | None, *how: Any
    ) -> Tensor:
        view, multiply, ctx.func, ctx.on_host = how  # the last stays alive as long as this graph does
        outputs, projection = multiply(), view.sketch.projection
        if current_pass() is Pass.FIRST:  # a checkpoint's first pass keeps only shapes and dtypes
            kept = without_values(inputs, projection.rank if view.projects_inputs else inputs.shape[-1], outputs.dtype)
        else:
            kept = inputs.to(outputs.dtype)
            kept = projection.compress(kept).to(outputs.dtype) if view.projects_inputs else kept
        ctx.view = view
        ctx.save_for_backward(kept, weight, offsets)
        return outputs.detach()  # autograd forbids in-place work on a view made in here

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[Tensor | None, ...]:
        kept, weight, offsets = ctx.saved_tensors
        view: _View = ctx.view
        deltas = deltas.to(kept.dtype).contiguous()
        if weight_gradient_is_wanted(ctx, 1, view.sketch):
            with torch.no_grad():
                left, right = (
                    (deltas, kept) if view.projects_inputs else (kept, view.sketch.projection.compress(deltas))
                )
                _add_products_(view.sketch.open(), left, right.to(left.dtype), view.expert, offsets)
        input_gradients = None
        if ctx.needs_input_grad[0]:
            matrices = view.transposed().of(weight).to(deltas.dtype)
            multiply: Callable[..., Tensor] = ctx.func
            input_gradients = deltas @ matrices if offsets is None else multiply(deltas, matrices, offs=offsets)
        bias_gradient = deltas.reshape(-1, deltas.shape[-1]).sum(0) if ctx.needs_input_grad[2] else None
        return input_gradients, None, bias_gradient, None, None, None, None, None


def _add_products_(total: Tensor, left: Tensor, right: Tensor, expert: int | None, offsets: Tensor | None) -> None:
    """total[e] += leftᵀ right, over the tokens of each expert e."""
    if expert is not None:
        add_product_(total[expert], left.reshape(-1, left.shape[-1]), right.reshape(-1, right.shape[-1]))
    elif offsets is None:
        total.add_(left.mT @ right)
    elif grouped.can_multiply_groups(left, right):
        total.add_(grouped.multiply_groups(left, right, offsets))
    else:
        for number, rows in _groups(offsets, len(left)):
            add_product_(total[number], left[rows], right[rows])


def _groups(offsets: Tensor, tokens: int) -> Iterator[tuple[int, slice]]:
    """Each expert that has tokens, with their rows."""
    ends = [tokens // len(offsets)] if only_memory_counts(offsets) else offsets.tolist()
    return ((number, slice(start, end)) for number, (start, end) in enumerate(pairwise([0, *ends])) if start < end)
