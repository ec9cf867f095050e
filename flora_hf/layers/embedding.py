"""The fused path of `nn.Embedding`. The hidden side is projected, so a tied head adds to the same sketch."""

from typing import Any

import torch
from torch import Tensor, nn

from flora_hf.layers.fused import FusedLayer, weight_gradient_is_wanted
from flora_hf.optim.projections import Projection


class FusedEmbedding(FusedLayer):
    kind = nn.Embedding

    @classmethod
    def covers(cls, module: nn.Module) -> bool:
        return super().covers(module) and module.max_norm is None and not module.scale_grad_by_freq

    def eager(self, inputs: Tensor) -> Tensor:
        return _Embedding.apply(inputs, self.sketch.weight, self)

    def traced(self, inputs: Tensor) -> Tensor:
        outputs = nn.functional.embedding(inputs, self.sketch.weight.detach())
        sink = self.sink.to(outputs.device)
        return _Traced.apply(outputs, inputs, sink, self.sketch.projection, self.module.padding_idx)


def _add_rows_(total: Tensor, ids: Tensor, deltas: Tensor, projection: Projection, padding_id: Any) -> Tensor:
    """total[id] += δ Aᵀ for each token that is not padding."""
    ids = ids.reshape(-1)
    rows = projection.compress(deltas.reshape(-1, deltas.shape[-1]).to(total.dtype))
    if padding_id is not None:
        rows = rows.masked_fill((ids == padding_id).unsqueeze(-1), 0)
    # Each of the two adds in a fixed order on its own kind of device only.
    if total.device.type == "cpu":
        return total.index_add_(0, ids, rows)
    return total.index_put_((ids,), rows, accumulate=True)


class _Embedding(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, ids: Tensor, weight: Tensor, layer: FusedEmbedding) -> Tensor:
        ctx.sketch, ctx.padding_id = layer.sketch, layer.module.padding_idx
        ctx.save_for_backward(ids)
        return nn.functional.embedding(ids, weight).detach()

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[None, None, None]:
        if weight_gradient_is_wanted(ctx, 1, ctx.sketch):
            with torch.no_grad():
                _add_rows_(ctx.sketch.open(), ctx.saved_tensors[0], deltas, ctx.sketch.projection, ctx.padding_id)
        return None, None, None


class _Traced(torch.autograd.Function):
    """Passes `outputs` on, and gives `sink` the sketch as its gradient."""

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
        return (
            None,
            None,
            _add_rows_(sink.new_zeros(sink.shape), ids, deltas, ctx.projection, ctx.padding_id),
            None,
            None,
        )
