"""Low-rank factors of each matrix's change, which do on the training rows what the change does.

A change D has full rank, but its effect D X on the matrix's inputs X has not. With U the leading left singular vectors
of D X, the factors are U and Uᵀ D. Subspace iteration finds U without forming D X, one micro-batch after another.
Leaving directions out shrinks the effect, as a lower learning rate would, so the factors are scaled back to its norm.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from transformers.pytorch_utils import Conv1D

from flora_hf.app.export.change import Change
from flora_hf.app.export.rows import Rows
from flora_hf.app.weights.saving import row_chunks
from flora_hf.compat.peft import refuses_layer
from flora_hf.layers.selection import is_expert_stack
from flora_hf.messages import logger

SPARE_DIRECTIONS, ITERATIONS = 16, 3
FEWEST_TOKENS, TOKENS_PER_RANK = 4096, 64
RIDGE = 1e-3  # of the inputs' mean variance, so that where they say nothing, the change's own size decides
MOST_NORM = 3  # times the median. A row's first token can be thousands of times as large, and would hide the others.
_PRODUCTS = {torch.matmul, Tensor.matmul, Tensor.__matmul__, torch.mm, Tensor.mm, torch.bmm, Tensor.bmm}


class Factors(NamedTuple):
    """`left @ right` stands for the change, as the weight is stored. Its first columns and rows give any lower rank."""

    left: Tensor
    right: Tensor
    shares: Tensor  # of the effect's squared norm, for each column of `left`

    def of_rank(self, rank: int) -> tuple[Tensor, Tensor]:
        """In bfloat16. A matrix that is narrower than the rank has fewer factors, and gets zeros for the rest."""
        kept = self.shares[..., :rank].sum(-1)[..., None, None]
        scale, missing = kept.where(kept > 0, 1) ** -0.25, max(0, rank - self.left.shape[-1])
        left, right = (
            nn.functional.pad(scale * columns[..., :rank], (0, missing)).bfloat16()
            for columns in (self.left, self.right.mT)
        )
        return left, right.mT


def is_linear(module: nn.Module) -> bool:
    return any(isinstance(module, kind) and type(module).forward is kind.forward for kind in (nn.Linear, Conv1D))


def is_embedding(model: Any, module: nn.Module) -> bool:
    """The head counts as one."""
    return isinstance(module, nn.Embedding) or module is model.get_output_embeddings()


def stacked_weights(module: nn.Module) -> dict[str, Tensor]:
    """The weights that hold a matrix for each expert."""
    return {name: one for name, one in module.named_parameters(recurse=False) if is_expert_stack(one, module)}


def find_factors(change: Change, runs: Sequence[Rows], rank: int, with_embeddings: bool) -> dict[str, Factors]:
    """The factors of each matrix that has changed and that the rows of the runs reach, by its name."""
    blockwise, finder = runs[0].blank_model(), _Finder(change, rank, runs[0].device)
    with ExitStack() as stack:
        for path, module in blockwise.model.named_modules():
            if with_embeddings or not is_embedding(blockwise.model, module):
                stack.enter_context(finder.watching(blockwise.model, path, module))
        for rows in runs:
            for micro_batch in rows.training(max(FEWEST_TOKENS, TOKENS_PER_RANK * rank) // len(runs)):
                rows.run(blockwise, change.blended, "The model on its training rows", [micro_batch])
                finder.add_head_inputs()
    if finder.refused:
        logger.warning(
            f"PEFT takes no adapter on this model's {' or '.join(finder.refused)}, so its change is left out."
        )
    return finder.factors()


class _Finder:
    def __init__(self, change: Change, rank: int, device: torch.device) -> None:
        self._rank, self._device = rank, device
        self._difference = lru_cache(2)(partial(change.difference, device=device))  # experts use two weights in turn
        self._has_changed = cache(lambda name: bool(self._difference(name).any()))  # a frozen vision tower has not
        self._directions: dict[str, dict[int, Tensor]] = {}  # by weight and expert, each scaled by its singular value
        self._outside: dict[tuple[str, int], float] = defaultdict(float)  # the squared norm that those leave out
        self._has_outputs_last: dict[str, bool] = {}
        self._head_inputs: list[tuple[str, Tensor]] = []
        self.refused: set[str] = set()

    @contextmanager
    def watching(self, model: Any, path: str, module: nn.Module) -> Iterator[None]:
        name = f"{path}.weight"
        is_lookup = type(module).forward is nn.Embedding.forward or module is model.get_input_embeddings()
        with ExitStack() as stack:
            if module is model.get_output_embeddings() and is_linear(module):  # it runs on chunks of the tokens
                hook = lambda _, inputs: self._head_inputs.append((name, inputs[0].flatten(0, -2)))  # noqa: E731
                stack.enter_context(module.register_forward_pre_hook(hook))
            elif is_linear(module) and refuses_layer(model, path):
                self.refused.add(path.rpartition(".")[2])
            elif is_linear(module):
                hook = lambda _, inputs: self._add_inputs(name, 0, isinstance(module, Conv1D), inputs[0])  # noqa: E731
                stack.enter_context(module.register_forward_pre_hook(hook))
            elif isinstance(module, nn.Embedding) and is_lookup:
                stack.enter_context(module.register_forward_pre_hook(lambda _, ids: self._add_tokens(name, ids[0])))
            elif stacked := {f"{path}.{key}": weight for key, weight in stacked_weights(module).items()}:
                model.set_experts_implementation("eager")  # which multiplies by one expert at a time
                mode = _ExpertProducts(stacked, self._add_inputs)
                stack.enter_context(module.register_forward_pre_hook(mode.enter))
                stack.enter_context(module.register_forward_hook(mode.leave, always_call=True))
            yield

    def add_head_inputs(self) -> None:
        if self._head_inputs:
            self._add_inputs(self._head_inputs[0][0], 0, False, torch.cat([part for _, part in self._head_inputs]))
            self._head_inputs.clear()

    def _add_inputs(self, name: str, expert: int, has_outputs_last: bool, inputs: Tensor) -> None:
        if not self._has_changed(name):
            return
        self._has_outputs_last[name] = has_outputs_last
        matrix, inputs = self._matrix(name, expert), inputs.flatten(0, -2).float()
        norms = inputs.norm(dim=1, keepdim=True)
        if not (used := norms[norms > 0]).numel():
            return
        inputs = inputs * (MOST_NORM * used.median() / norms).clamp(max=1)
        ridge = RIDGE * inputs.square().sum() / inputs.shape[1]

        def second_moment(directions: Tensor) -> Tensor:
            pulled = _times(matrix.T, directions)
            return _times(matrix, inputs.T @ (inputs @ pulled) + ridge * pulled)

        self._update(name, expert, second_moment)

    def _add_tokens(self, name: str, ids: Tensor) -> None:
        self._has_outputs_last[name] = True
        outputs = self._difference(name)[ids.flatten()].float()
        self._update(name, 0, lambda directions: outputs.T @ (outputs @ directions))

    def _matrix(self, name: str, expert: int) -> Tensor:
        """The change, as (outputs, inputs)."""
        change = self._difference(name)
        matrix = change[expert] if change.ndim == 3 else change
        return matrix.T if self._has_outputs_last[name] else matrix

    def _update(self, name: str, expert: int, second_moment: Callable[[Tensor], Tensor]) -> None:
        """Find the leading eigenvectors of the sum of `second_moment` and of what the earlier tokens gave."""
        size = len(self._matrix(name, expert))
        earlier = self._directions.setdefault(name, {}).get(expert, torch.zeros(size, 0)).to(self._device)
        width = min(size, self._rank + SPARE_DIRECTIONS)
        image, probes = torch.randn(2, size, width, generator=torch.Generator().manual_seed(0)).to(self._device)

        def of_all_tokens(directions: Tensor) -> Tensor:
            return second_moment(directions) + earlier @ (earlier.T @ directions)

        for _ in range(ITERATIONS):
            basis = _orthonormal(image)
            image = of_all_tokens(basis)
        probes = probes - basis @ (basis.T @ probes)  # for Hutchinson's estimate of the trace outside the basis
        self._outside[name, expert] += max(0, float((probes * of_all_tokens(probes)).sum()) / width)
        values, vectors = torch.linalg.eigh((basis.T @ image).cpu().double())
        self._directions[name][expert] = basis.cpu() @ (vectors * values.clamp(min=0).sqrt()).flip(1).float()

    def factors(self) -> dict[str, Factors]:
        result = {}
        for name in list(self._directions):
            if (change := self._difference(name)).any():
                each = [self._factors_of(name, expert) for expert in range(len(change) if change.ndim == 3 else 1)]
                result[name] = Factors(*map(torch.stack, zip(*each, strict=True))) if change.ndim == 3 else each[0]
            del self._directions[name]
        return result

    def _factors_of(self, name: str, expert: int) -> Factors:
        matrix = self._matrix(name, expert)
        if expert not in self._directions[name]:  # no token went to it
            self._update(name, expert, lambda directions: _times(matrix, _times(matrix.T, directions)))
        directions = self._directions[name][expert]
        squares = directions.square().sum(0)
        shares = (squares[: self._rank] / (squares.sum() + self._outside[name, expert])).nan_to_num()
        basis = _orthonormal(directions[:, : self._rank].to(self._device))
        along = _times(matrix.T, basis)
        # Factors of equal size survive being stored in 16 bits, and train well.
        scale = along.norm(dim=0).sqrt().clamp(min=1e-12)
        outputs, inputs = ((factor.bfloat16().cpu()) for factor in (basis * scale, along / scale))
        left, right = (inputs, outputs) if self._has_outputs_last[name] else (outputs, inputs)
        return Factors(left, right.T, shares)


class _ExpertProducts(TorchFunctionMode):
    """Reports the inputs of each product with an expert's matrix, which it knows by its address."""

    def __init__(self, weights: dict[str, Tensor], report: Callable[[str, int, bool, Tensor], None]) -> None:
        super().__init__()
        self._weights, self._report = weights, report

    def enter(self, *_: Any) -> None:
        self.__enter__()

    def leave(self, *_: Any) -> None:
        self.__exit__(None, None, None)

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        if (func in _PRODUCTS or func is nn.functional.linear) and len(args) >= 2:
            inputs, matrices = args[0], args[1].mT if func is nn.functional.linear else args[1]
            for name, weight in self._weights.items():
                first = (matrices.data_ptr() - weight.data_ptr()) // weight[0].nbytes
                if 0 <= first < len(weight) and matrices.shape[-2:].numel() == weight[0].numel():
                    for expert, own in enumerate(inputs if matrices.ndim == 3 else [inputs], start=first):
                        self._report(name, expert, matrices.stride(-1) == 1, own)
        return func(*args, **kwargs or {})


def _times(matrix: Tensor, other: Tensor) -> Tensor:
    """The product in fp32, without a copy of all of `matrix`."""
    return torch.cat([matrix[rows].float() @ other for rows in row_chunks(matrix)])


def _orthonormal(columns: Tensor) -> Tensor:
    on_host = columns.cpu() if columns.is_mps else columns  # MPS has no QR
    return torch.linalg.qr(on_host).Q.to(columns.device)
