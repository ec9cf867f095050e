"""Does as `probe.py` does for rows with images, which may have positions and attention of their own."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from flora_hf.compat.allocator import is_out_of_memory
from flora_hf.lean.blocks import stacks_of
from flora_hf.lean.forward_override import ForwardOverride
from flora_hf.packing.division import TokenRow
from flora_hf.packing.images import ImageInputs, with_images
from flora_hf.packing.layout import Layout, Placed
from flora_hf.packing.micro_batches import MicroBatch
from flora_hf.packing.probe import Obstacles, error_of, tolerance_of, unchanged

_TEXT = 6  # tokens before an image and after it. So many are compared of each, and of the image


@torch.no_grad()
def with_image_obstacles(
    of_text: Obstacles, model: Any, maker: ImageInputs, ids: np.ndarray, device: torch.device
) -> Obstacles:
    """Add to the obstacles that text has. `ids` are tokens of the data's text."""
    if of_text.to_packing:
        return of_text
    texts = np.resize(ids, (5, _TEXT))
    first, second, third = (_row(texts[a], maker.sample(b), texts[c]) for a, b, c in ((0, 0, 1), (2, 1, 3), (2, 1, 4)))
    length, (image, *_) = len(second.input_ids), second.images
    layout = Layout([Placed(len(first.input_ids)), Placed(length), Placed(length, length - _TEXT, source=1)])
    places = np.r_[image.start : image.end][:_TEXT].tolist(), [*range(length - _TEXT, length)]
    with unchanged(model, device), _with_a_shallow_tower(model.eval()):
        alone = _logits(model, MicroBatch.padded([], [second, third], False, maker), [*places[0], *places[1]], device)
        packed = [*layout.keys[1][places[0]], *layout.keys[1][places[1]], *layout.keys[2][places[1]]]
        try:
            found = _logits(model, MicroBatch.packed([], [first, second, third], layout, maker), packed, device)[0]
        except Exception as error:  # anyone's model code, given inputs that it may not expect
            if is_out_of_memory(error):
                raise
            return Obstacles(f"its forward does not take packed rows with images ({type(error).__name__})")
    expected, sizes = torch.cat([alone[0], alone[1, -_TEXT:]]), [len(places[0]), _TEXT, _TEXT]
    pairs = zip(found.split(sizes), expected.split(sizes), strict=True)
    in_image, after_image, after_shared = (error_of(*pair) <= tolerance_of(model, device) for pair in pairs)
    if not (in_image and after_image):
        return Obstacles("it gives packed rows with images other results")
    return of_text if after_shared else Obstacles(to_sharing="the model would then give rows with images other results")


def _row(before: np.ndarray, sample: TokenRow, after: np.ndarray) -> TokenRow:
    ids = np.concatenate([before, sample.input_ids, after])
    return TokenRow(ids, ids, [one._replace(start=one.start + _TEXT, end=one.end + _TEXT) for one in sample.images])


def _logits(model: Any, micro_batch: MicroBatch, places: Sequence[int], device: torch.device) -> Tensor:
    """Only at these places, since an image has many tokens."""
    inputs = {name: one.to(device) if isinstance(one, Tensor) else one for name, one in micro_batch.inputs.items()}
    del inputs["labels"]
    head = model.get_output_embeddings()
    with micro_batch.attention(), head.register_forward_pre_hook(lambda _, args: args[0][:, [*map(int, places)]]):
        return model(**with_images(model, inputs), use_cache=False, return_dict=True).logits.float()


@contextmanager
def _with_a_shallow_tower(model: Any) -> Iterator[None]:
    """Packing changes nothing in the vision tower, which takes most of the time. So only its first block runs."""
    decoder = {*model.get_decoder().modules()}
    with ExitStack() as undo:
        for stack in (stack for stack in stacks_of(model) if stack not in decoder and len(stack) > 1):
            last: list[Any] = []
            undo.enter_context(stack[0].register_forward_hook(lambda *call, last=last: last.append(call[2])))
            for block in stack[1:]:
                undo.callback(_Repeated(block, last).remove)
        yield


class _Repeated(ForwardOverride):
    """Returns what another block returned last."""

    def __init__(self, module: nn.Module, outputs: list[Any]) -> None:
        super().__init__(module)
        self._outputs = outputs

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._outputs[-1]
