"""Ways in which someone else wraps the model. On two processes, and on one that sees both halves of the data."""

import gc
from unittest import mock

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from flora_hf import Flora


def networks(rank):
    torch.manual_seed(rank)
    return [nn.Sequential(nn.Linear(16, 32), nn.Tanh(), nn.Linear(32, 16)).double() for _ in range(2)]


def flora(model, **options):
    return Flora(model, 1e-2, rank=4, **options)


def wrapped_first(first, second, wrap):
    wrapper = wrap(nn.Sequential(first, second))
    return wrapper, [flora(nn.ModuleList([first, second]))]


def flora_while_frozen(model):
    """`gc.freeze()` hides the wrappers from `gc.get_objects()`. One process alone has none to hide."""
    if not torch.distributed.is_initialized():
        return flora(model)
    gc.freeze()
    with mock.patch.object(gc, "get_freeze_count", gc.get_freeze_count.__wrapped__):  # see `tests/preloaded.py`
        return flora(model)


def frozen_and_given(first, second, wrap):
    wrapper = wrap(nn.Sequential(first, second))
    return wrapper, [flora_while_frozen(wrapper)]


def frozen_and_not_given(first, second, wrap):
    wrapper = wrap(nn.Sequential(first, second))
    return wrapper, [flora_while_frozen(nn.ModuleList([first, second]))]


def wrapped_later(first, second, wrap):
    optimizer = flora(nn.ModuleList([first, second]))
    return wrap(nn.Sequential(nn.Identity(), first, second)), [optimizer]


def two_wrappers(first, second, wrap):
    early = wrap(first)
    optimizer = flora(nn.ModuleList([first, second]))
    return nn.Sequential(early, wrap(second)), [optimizer]


def partly_wrapped(first, second, wrap):
    optimizer = flora(first, params=[*first.parameters(), *second.parameters()])
    return nn.Sequential(wrap(first), second), [optimizer]


def two_floras(first, second, wrap):
    return wrap(nn.Sequential(first, second)), [flora(first), flora(second)]


def beside_sgd(first, second, wrap):
    return wrap(nn.Sequential(first, second)), [flora(first), torch.optim.SGD(second.parameters(), 0.1)]


def sgd_afterwards(first, second, wrap):
    optimizer = flora(both := nn.Sequential(first, second))
    wrapper = wrap(both)
    optimizer.detach()
    return wrapper, [torch.optim.SGD(both.parameters(), 0.1)]


SET_UPS = [wrapped_first, wrapped_later, two_wrappers, partly_wrapped, two_floras, beside_sgd, sgd_afterwards]
SET_UPS += [frozen_and_given, frozen_and_not_given]


def train(set_up, rank=0, processes=1):
    parts = networks(rank)
    model, optimizers = set_up(*parts, DistributedDataParallel if processes > 1 else lambda module: module)
    for rows in torch.randn(3, 8, 16, generator=torch.Generator().manual_seed(5)).double():
        model(rows[rank::processes]).square().mean().backward()
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()
    wrappers = [module for module in model.modules() if isinstance(module, DistributedDataParallel)]
    buckets = [bucket.buffer().numel() for each in wrappers for bucket in each.reducer._get_zeros_like_grad_buckets()]
    return {"weights": nn.ModuleList(parts).state_dict(), "largest bucket": max(buckets, default=0)}


def wrapper_scenarios(folder, rank):
    for set_up in SET_UPS:
        yield f"wrapper-{set_up.__name__}", train(set_up, rank, 2)
