"""CUDA's flash and memory-efficient attention, with torch's rules for choosing. Importing this puts them in place."""

from itertools import pairwise

import torch
from torch.backends import cuda
from torch.nn.attention import SDPBackend

from tests.imitated_gpu import library
from tests.imitated_gpu.kernels import kernel
from tests.imitated_gpu.runtime import capability, state

_FROM_FIRST_KEY, _FROM_LAST_KEY = 1, 2  # how a causal mask is aligned


def _can_use_flash(itemsize, width, value_width, has_mask, is_causal_with_more_keys, is_grouped):
    fits = itemsize == 2 and width == value_width <= 256 and not (has_mask or is_causal_with_more_keys)
    return fits and cuda.flash_sdp_enabled() and capability() >= (8, 0)


def _can_use_efficient(itemsize, width, value_width, has_mask, is_causal_with_more_keys, is_grouped):
    fits = itemsize <= 4 and not is_grouped and width * itemsize % 16 == value_width * itemsize % 16 == 0
    return fits and cuda.mem_efficient_sdp_enabled()


@library.ChooseAttention
def _choose(*facts):
    if _can_use_flash(*facts):
        return int(SDPBackend.FLASH_ATTENTION)
    return int(SDPBackend.EFFICIENT_ATTENTION if _can_use_efficient(*facts) else SDPBackend.MATH)


def _asking(can_use):
    def ask(call, debug=False):
        (_, heads, queries, width), (_, key_heads, keys, _) = call.query.shape, call.key.shape
        facts = call.attn_mask is not None, call.is_causal and queries != keys, heads != key_heads
        return call.query.is_cuda and can_use(call.query.itemsize, width, call.value.shape[-1], *facts)

    return ask


state.choose_attention = _choose
cuda.can_use_flash_attention, cuda.can_use_efficient_attention = _asking(_can_use_flash), _asking(_can_use_efficient)
cuda.can_use_cudnn_attention = lambda call, debug=False: False


def _attend(query, key, value, causal, scale, bias=None, bounds=(None,) * 4, deltas=None):
    """All are (batch, tokens, heads, width). Return the output, or given its `deltas` the gradients, the bias's too."""
    assert query.dtype == key.dtype == value.dtype, "query, key and value must have the same dtype"
    assert query.stride(-1) == key.stride(-1) == value.stride(-1) == 1, "the last axis must be contiguous"
    assert bias is None or bias.dtype == query.dtype, "invalid dtype for bias - should match query's dtype"
    scale, groups, results = scale or query.shape[-1] ** -0.5, query.shape[2] // key.shape[2], []
    for own, seen in zip(_rows(query, *bounds[::2]), _rows(key, *bounds[1::2]), strict=True):
        queries = query[:, own].float().transpose(1, 2)
        keys, values = (part[:, seen].float().transpose(1, 2).repeat_interleave(groups, 1) for part in (key, value))
        scores = (queries * scale) @ keys.mT
        if bias is not None:
            scores += bias
        if causal:
            ahead = scores.shape[3] - scores.shape[2] if causal == _FROM_LAST_KEY else 0
            scores += torch.full(scores.shape[2:], -torch.inf).triu_(1 + ahead)
        shares = scores.softmax(-1).nan_to_num_(0.0) if bias is not None else scores.softmax(-1)  # it may hide all keys
        if deltas is None:
            results.append([shares @ values])
            continue
        outer = deltas[:, own].float().transpose(1, 2)
        inner = (outer @ values.mT).sub_((outer * (shares @ values)).sum(-1, keepdim=True)).mul_(shares)
        by_head = inner.mT @ queries * scale, shares.mT @ outer
        results.append([inner @ keys * scale, *(part.unflatten(1, (-1, groups)).sum(2) for part in by_head)])
        if bias is not None:
            results[-1].append(inner)
    return [torch.cat(rows, 2).transpose(1, 2).to(query.dtype).contiguous() for rows in zip(*results, strict=True)]


def _rows(tokens, starts, longest):
    if starts is None:
        return [slice(None)]
    assert starts.dtype == torch.int32
    assert starts[-1] == tokens.shape[1]
    assert starts.diff().max() <= longest
    return [slice(*bounds) for bounds in pairwise(starts.tolist())]


def _swapped(*tensors):
    return [tensor.transpose(1, 2) for tensor in tensors]


def _seeds():
    return torch.empty((), dtype=torch.long), torch.empty((), dtype=torch.long)


@kernel("_flash_attention_forward")
def _(query, key, value, *options, scale=None):
    *bounds, dropout, causal, _ = options
    assert (query.ndim, query.itemsize, dropout) == (3, 2, 0)
    (output,) = _attend(query[None], key[None], value[None], _FROM_LAST_KEY * causal, scale, bounds=bounds)
    return output[0], torch.empty(query.shape[1], len(query)), *_seeds(), torch.empty(0)


@kernel("_flash_attention_backward")
def _(deltas, query, key, value, output, sums, *options, scale=None):
    *bounds, _, causal, _, _ = options
    parts = query[None], key[None], value[None]
    return tuple(each[0] for each in _attend(*parts, _FROM_LAST_KEY * causal, scale, None, bounds, deltas[None]))


@kernel("_efficient_attention_forward")
def _(query, key, value, bias, *options, scale=None):
    *bounds, dropout, causal, _ = options
    assert (query.shape[2], dropout) == (key.shape[2], 0)
    sums = torch.empty(len(bounds[0]) - 1, query.shape[2], -(-bounds[2] // 32) * 32)
    return *_attend(query, key, value, causal, scale, bias, bounds), sums, *_seeds(), *bounds[2:]


@kernel("_efficient_attention_backward")
def _(deltas, query, key, value, bias, output, *options, scale=None):
    return *_attend(query, key, value, options[8], scale, bias, options[:4], deltas), None


@kernel("_scaled_dot_product_flash_attention")
def _(query, key, value, dropout=0.0, causal=False, debug=False, *, scale=None):
    (output,) = _swapped(*_attend(*_swapped(query, key, value), _FROM_LAST_KEY * causal, scale))
    return output, torch.empty(query.shape[:3]), None, None, query.shape[2], key.shape[2], *_seeds(), torch.empty(0)


@kernel("_scaled_dot_product_flash_attention_backward")
def _(deltas, query, key, value, *others, scale=None):
    *parts, deltas = _swapped(query, key, value, deltas)
    return tuple(_swapped(*_attend(*parts, _FROM_LAST_KEY * others[7], scale, deltas=deltas)))


@kernel("_scaled_dot_product_efficient_attention")
def _(query, key, value, bias, keeps_sums, dropout=0.0, causal=False, *, scale=None):
    (output,) = _swapped(*_attend(*_swapped(query, key, value), _FROM_FIRST_KEY * causal, scale, bias))
    return output, torch.empty(query.shape[:3]), *_seeds()


@kernel("_scaled_dot_product_efficient_attention_backward")
def _(deltas, query, key, value, bias, output, sums, seed, offset, dropout, wanted, causal=False, *, scale=None):
    *parts, deltas = _swapped(query, key, value, deltas)
    gradients = _swapped(*_attend(*parts, _FROM_FIRST_KEY * causal, scale, bias, deltas=deltas))
    return *gradients[:3], gradients[3] if wanted[3] else None
