"""The difference between a trained model and its base."""

from collections.abc import Sequence
from statistics import median

import torch
from torch import Tensor

from flora_hf.app.models import source
from flora_hf.app.models.vocabulary import with_more_rows
from flora_hf.app.weights.saving import rounded, row_chunks
from flora_hf.app.weights.stored import StoredModel, Values

LEAST_COSINE = 0.2  # between a trained matrix and its base's; unrelated ones have about 0
_COMPARED_MATRICES = 9


class Change:
    """`fingerprints` are those in the runs' records, of which the base must have one.

    Attributes:
        blend: The share that is kept of the change since `blend_start`, which gives the base's weights by default.
    """

    def __init__(self, trained: StoredModel, base: StoredModel, fingerprints: Sequence[Sequence[str]]) -> None:
        self.trained, self.base, self.blend = trained, base, 1.0
        self.blend_start: Values = self.before
        self.names = [name for name in trained.shapes if name not in trained.missing]
        if reason := self._other_shape() or self._other_values(fingerprints):
            raise ValueError(f"{base.name} is not the base of this model: {reason}.")
        self.adds_tokens = any(base.shapes[name] != trained.shapes[name] for name in self.names)

    def before(self, name: str) -> Tensor:
        """The weight as training found it, with rows for the tokens that the run added."""
        values = self.base.read(name)
        return with_more_rows(values, self.trained.shapes[name][0]) if values.ndim else values

    def blended(self, name: str) -> Tensor:
        after = self.trained.read(name)
        if self.blend == 1 or name not in self.trained.shapes or not (after.ndim and after.is_floating_point()):
            return after
        start, result = self.blend_start(name), torch.empty_like(after)
        for rows in row_chunks(after):
            exact = start[rows].float().lerp(after[rows].float(), self.blend)
            result[rows] = rounded(exact, after.dtype, f"{name}/{rows.start}")
        return result

    def difference(self, name: str, device: torch.device) -> Tensor:
        """Blended, and in the trained model's dtype, in which the difference of close values is exact."""
        after, before = self.trained.read(name), self.before(name)
        start = after if self.blend == 1 else self.blend_start(name)
        result = torch.empty_like(after, device=device, memory_format=torch.contiguous_format)
        for rows in row_chunks(after):
            exact = start[rows].to(device).float().lerp(after[rows].to(device).float(), self.blend)
            result[rows] = exact.sub_(before[rows].to(device))
        return result

    def _other_shape(self) -> str | None:
        tokens = getattr(self.trained.config.get_text_config(), "vocab_size", None)
        for name in self.names:
            own, other = self.trained.shapes[name], self.base.shapes.get(name)
            if other is None or name in self.base.missing:
                return f"it has no {name}"
            if own != other and not (own[0] == tokens and own[1:] == other[1:] and own[0] > other[0]):
                return f"its {name} has the shape {tuple(other)}, not {tuple(own)}"
        further = sorted(self.base.shapes.keys() - self.trained.shapes.keys())
        return f"the trained model has no {further[0]}" if further else None

    def _other_values(self, fingerprints: Sequence[Sequence[str]]) -> str | None:
        if fingerprints and (own := source.fingerprint(self.base.name)):
            is_known = any(source.is_same_model(own, known) for known in fingerprints)
            return None if is_known else "its weights are not those that the run began with"
        matrices = [name for name in self.names if len(self.trained.shapes[name]) == 2]
        cosines = []
        for name in matrices[:: max(1, len(matrices) // _COMPARED_MATRICES)]:
            after, before = (weight[:64].flatten().float() for weight in (self.trained.read(name), self.before(name)))
            cosines.append(float(torch.cosine_similarity(after, before, dim=0)))
        return "its weights have nothing in common with the trained ones" if median(cosines) < LEAST_COSINE else None
