"""The fused path of `nn.Embedding`. The hidden side is projected, so a tied head adds to the same sketch."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from flora_hf.layers.fused import FusedLayer, weight_gradient_is_wanted
from flora_hf.optim.projections import Projection
from flora_hf.optim.sketch import Sketch


class FusedEmbedding(FusedLayer):
    """Replaces the forward of an `nn.Embedding`, so that the backward pass adds each token's δ Aᵀ to its row."""

    kind = nn.Embedding

    @classmethod
    def covers(cls, module: nn.Module) -> bool:
        """Also accept subclasses, such as Gemma's scaled one. Their forward runs, and only its lookup is replaced."""
        return (
            isinstance(module, nn.Embedding)
            and cls.runs_forward_of(type(module), module)
            and len(inspect.signature(type(module).forward).parameters) == 2
            and module.max_norm is None
            and not module.scale_grad_by_freq
        )

    def eager(self, inputs: Tensor) -> Tensor:
        with _FusedLookups(self.sketch):
            return self.original(inputs)

    def traced(self, inputs: Tensor) -> Tensor:
        if type(self.module).forward is not nn.Embedding.forward:
            return self.original(inputs)
        outputs = nn.functional.embedding(inputs, self.sketch.weight.detach())
        sink = self.sink.to(outputs.device)
        return _Traced.apply(outputs, inputs, sink, self.sketch.projection, self.module.padding_idx)


class _FusedLookups(TorchFunctionMode):
    """Redirects each `F.embedding` call on the sketch's weight to `_Embedding`."""

    def __init__(self, sketch: Sketch) -> None:
        super().__init__()
        self.sketch = sketch

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        # `F.embedding` always passes its options on as keyword arguments.
        is_ours = func is nn.functional.embedding and args[1] is self.sketch.weight
        if not is_ours or kwargs["max_norm"] is not None or kwargs["scale_grad_by_freq"]:
            return func(*args, **kwargs)
        padding_id = None if kwargs["padding_idx"] is None else kwargs["padding_idx"] % args[1].shape[0]
        return _Embedding.apply(*args[:2], self.sketch, padding_id)


def _add_rows_(
    total: Tensor, slots: Tensor, ids: Tensor, deltas: Tensor, projection: Projection, padding_id: Any
) -> Tensor:
    """total[slot] += δ Aᵀ for each token that is not padding."""
    rows = projection.compress(deltas.reshape(-1, deltas.shape[-1]).to(total.dtype))
    if padding_id is not None:
        rows = rows.masked_fill((ids == padding_id).unsqueeze(-1), 0)
    # `index_add_` is deterministic only on the CPU, and `index_put_` only on a GPU.
    if total.device.type == "cpu":
        return total.index_add_(0, slots, rows)
    return total.index_put_((slots,), rows, accumulate=True)


class _Embedding(torch.autograd.Function):
    """A lookup whose backward pass adds to the sketch, and gives autograd no gradient for the weight."""

    @staticmethod
    def forward(ctx: Any, ids: Tensor, weight: Tensor, sketch: Sketch, padding_id: int | None) -> Tensor:
        ctx.sketch, ctx.padding_id = sketch, padding_id
        ctx.save_for_backward(ids)
        return nn.functional.embedding(ids, weight).detach()

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[None, None, None, None]:
        if weight_gradient_is_wanted(ctx, 1, ctx.sketch):
            with torch.no_grad():
                ids = ctx.saved_tensors[0].reshape(-1)
                total, slots = ctx.sketch.open_rows(ids)
                _add_rows_(total, slots, ids, deltas, ctx.sketch.projection, ctx.padding_id)
        return None, None, None, None


class _Traced(torch.autograd.Function):
    """The form of `_Embedding` for `torch.compile`. It returns `outputs`, and makes the sketch `sink`'s gradient."""

    @staticmethod
    def forward(
        ctx: Any, outputs: Tensor, ids: Tensor, sink: Tensor, projection: Projection, padding_id: Any
    ) -> Tensor:
        ctx.projection, ctx.padding_id = projection, padding_id
        ctx.save_for_backward(ids, sink)
        return outputs.clone()

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[None, None, Tensor, None, None]:
        ids, sink = ctx.saved_tensors
        ids = ids.reshape(-1)
        sketch = _add_rows_(sink.new_zeros(sink.shape), ids, ids, deltas, ctx.projection, ctx.padding_id)
        return None, None, sketch, None, None
