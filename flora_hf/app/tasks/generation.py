"""Generating a target for each test row, in batches of similar length, split over the processes."""

import math
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, Protocol, TypeVar

import torch
from accelerate.utils import gather_object
from tqdm.auto import tqdm
from transformers import StoppingCriteriaList

from flora_hf.app.tasks.batches import pad_inputs, padding_id
from flora_hf.app.tasks.images import ExampleImage, Images, in_prompt
from flora_hf.compat.allocator import is_out_of_memory
from flora_hf.packing.images import IMAGES, with_images
from flora_hf.packing.lengths import rope_scaling_of

MOST_ROWS_AT_ONCE = 32
MOST_IMAGE_TOKENS_AT_ONCE = 1024  # the vision tower takes all images of a batch together

Result = TypeVar("Result")


class Generating(Protocol):
    """The attributes of a task that `generate` reads."""

    tokenizer: Any
    model_config: Any
    is_encoder_decoder: bool
    max_target: int
    positions: int | None  # the most tokens that the model takes
    stop_ids: list[int]
    images: Images | None

    def readable(self, ids: list[int]) -> str: ...


def generate(model: Any, task: Generating, tokens: Any, batch_size: int, num_beams: int, accelerator: Any) -> list[str]:
    """Return one generated text per row, in the rows' order, on every process."""
    return [task.readable(ids).strip() for ids in generate_ids(model, task, tokens, batch_size, num_beams, accelerator)]


@torch.no_grad()
def generate_ids(
    model: Any,
    task: Generating,
    tokens: Any,
    batch_size: int,
    num_beams: int,
    accelerator: Any,
    stopping: Sequence[Any] = (),
) -> list[list[int]]:
    lengths = list(tokens["prompt_length"])
    order = sorted(range(len(lengths)), key=lambda row: -lengths[row])  # the longest first, to run out of memory early
    # A prompt near the model's last position leaves less room, which must not shorten the replies to other prompts.
    positions = math.inf if task.is_encoder_decoder else task.positions or math.inf
    room = [int(min(task.max_target, positions - length)) for length in lengths]
    kinds = [(own, rope_scaling_of(task.model_config, length + own)) for length, own in zip(lengths, room, strict=True)]
    alike = [list(rows) for _, rows in groupby(order, kinds.__getitem__)]
    batches = [rows[start : start + batch_size] for rows in alike for start in range(0, len(rows), batch_size)]
    # Sharded weights need every process in every call, so the last round repeats a batch. The dict drops the repeat.
    batches += batches[-1:] * (-len(batches) % accelerator.num_processes)
    local = batches[accelerator.process_index :: accelerator.num_processes]

    ready_to_generate(model, accelerator)
    generated: dict[int, list[int]] = {}
    for rows in tqdm(local, "Generating", disable=not accelerator.is_local_main_process or None, leave=False):
        prompts = [tokens[row]["input_ids"][: lengths[row]] for row in rows]
        images = [in_prompt(tokens[row]) for row in rows] if task.images else []
        with accelerator.autocast():
            most, device = room[rows[0]], accelerator.device
            replies = _generate_batch(model, task, prompts, images, most, num_beams, device, stopping)
        generated.update(zip(rows, replies, strict=True))
    for part in gather_object([generated]):
        generated.update(part)
    return [generated[row] for row in range(len(lengths))]


def generate_at_once(
    model: Any, task: Generating, tokens: Any, accelerator: Any, stopping: Sequence[Any] = ()
) -> list[list[int]]:
    """Generate in large batches, since each token takes a pass of all the weights, however many rows there are."""
    batch_size = min(MOST_ROWS_AT_ONCE, math.ceil(len(tokens) / accelerator.num_processes))
    if task.images and (most := max((sum(one["tokens"] for one in in_prompt(row)) for row in tokens), default=0)):
        batch_size = min(batch_size, math.ceil(MOST_IMAGE_TOKENS_AT_ONCE / most))
    return in_smaller_batches_if_needed(
        lambda size: generate_ids(model, task, tokens, size, 1, accelerator, stopping), batch_size, accelerator
    )


def in_smaller_batches_if_needed(run: Callable[[int], Result], batch_size: int, accelerator: Any) -> Result:
    """A lone process tries smaller batches if memory runs out. Several could not agree on that."""
    while True:
        try:
            return run(batch_size)
        except Exception as error:
            if not is_out_of_memory(error) or batch_size == 1 or accelerator.num_processes > 1:
                raise
        batch_size = math.ceil(batch_size / 2)


def ready_to_generate(model: Any, accelerator: Any) -> None:
    model.eval()
    if not getattr(model, "hf_device_map", None):
        model.to(accelerator.device)  # under FSDP, the Trainer leaves that until training


def _generate_batch(
    model: Any,
    task: Generating,
    prompts: list[list[int]],
    images: Sequence[Sequence[ExampleImage]],
    most_tokens: int,
    num_beams: int,
    device: Any,
    stopping: Sequence[Any],
) -> list[list[int]]:
    padding = padding_id(task.tokenizer)
    inputs = pad_inputs(prompts, padding, "right" if task.is_encoder_decoder else "left")
    on_device: dict[str, Any] = {name: value.to(device) for name, value in inputs.items()}
    outputs = model.generate(
        **with_images(model, on_device | ({IMAGES: task.images.of_batch(images)} if task.images else {})),
        max_new_tokens=most_tokens,
        num_beams=num_beams,
        do_sample=False,
        use_cache=True,
        pad_token_id=padding,
        eos_token_id=task.stop_ids,
        stopping_criteria=StoppingCriteriaList(stopping),
    )
    if not task.is_encoder_decoder:
        outputs = outputs[:, inputs["input_ids"].shape[1] :]
    return list(outputs.tolist())
