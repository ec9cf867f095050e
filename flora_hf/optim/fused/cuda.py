"""The fused update on a GPU. Importing this module needs Triton, which comes with torch on Linux."""

import torch
import triton
import triton.language as tl

from flora_hf.optim.fused.operands import Operands

_TILE = (16, 256)  # its long side lies along the weight's memory


def update(operands: Operands, rounds_once: bool) -> None:
    weight, values = operands[:2]
    count, height, width = weight.shape
    tile = _TILE if weight.stride(2) == 1 else _TILE[::-1]
    grid = triton.cdiv(height, tile[0]) * triton.cdiv(width, tile[1]), count
    sizes = height, width, values.shape[2], *weight.stride(), *values.stride()
    with torch.cuda.device_of(weight):
        _update[grid](weight.view(torch.int16), *operands[1:], *sizes, rounds_once, *tile, enable_fp_fusion=False)


@triton.jit
def _update(  # type: ignore[no-untyped-def]
    weight, values, slots, rows, kept, columns, row_noise, column_noise, height, width, rank,
    weight_b, weight_i, weight_j, values_b, values_i, values_j,  # strides
    rounds_once: tl.constexpr, tile_height: tl.constexpr, tile_width: tl.constexpr,
):  # fmt: skip
    b, tiles_across = tl.program_id(1).to(tl.int64), tl.cdiv(width, tile_width)
    i = (tl.program_id(0) // tiles_across * tile_height + tl.arange(0, tile_height))[:, None]
    j = (tl.program_id(0) % tiles_across * tile_width + tl.arange(0, tile_width))[None, :]
    has_i, has_j, row = i < height, j < width, b * height + i

    places = weight + b * weight_b + i.to(tl.int64) * weight_i + j.to(tl.int64) * weight_j
    exact = (tl.load(places, has_i & has_j).to(tl.int32) << 16).to(tl.float32, bitcast=True)
    if kept is not None:
        exact *= tl.load(kept + row, has_i)
    own = i.to(tl.int64)
    if slots is not None:
        own = tl.load(slots + i, has_i, 0)
    value = tl.load(values + b * values_b + own * values_i + (j % rank).to(tl.int64) * values_j, has_i & has_j)
    value *= tl.load(rows + row, has_i)
    column = tl.broadcast_to(tl.load(columns + b * width + j, has_j), value.shape)
    exact = tl.fma(value, column, exact) if rounds_once else exact + value * column
    noise = (tl.load(row_noise + row, has_i) + tl.load(column_noise + j, has_j)) & 0xFFFF
    tl.store(places, ((exact.to(tl.int32, bitcast=True) + noise) >> 16).to(tl.int16), has_i & has_j)
