"""What a GPU would have to do, counted on the imitated one. It takes a few minutes, and about 8 GiB.

python -m tests.imitated_gpu benchmarks/gpu_counts.py
"""

from tests.imitated_gpu.inductor import real_kernels  # before transformers

# isort: split
import argparse
import math
import sys
import tempfile
from collections.abc import Iterator
from contextlib import nullcontext, redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import transformers as hf

from flora_hf import Flora, FloraConfig
from flora_hf.app.plan.batches import BatchSplit, packed_splits
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.predict import build_without_weights
from flora_hf.app.plan.search import Search
from flora_hf.app.plan.setting import command_line
from flora_hf.app.plan.workload import Workload
from flora_hf.compat.transformers import enable_checkpointing
from flora_hf.optim import fusion
from scripts.gpu_measurements import REAL
from tests.gpu import measures
from tests.imitated_gpu import hub
from tests.imitated_gpu.counts import counting
from tests.imitated_gpu.runtime import state

ROW, ROWS, MEMORY, LAYERS = 2048, 16, 24 * 2**30, REAL.shape["num_hidden_layers"]
LOOKUPS = ("index", "index_select", "index_put_", "_index_put_impl_", "gather", "scatter_", "index_copy_")

Rows = Iterator[tuple[str, str]]


def work(config: FloraConfig, checkpointing: bool, **shape: int) -> np.ndarray:
    """The element-wise bytes and the multiply-adds for each token of a micro-batch that is not a step's first.

    Element-wise is all but products, attention and lookups, of which only a few rows are touched.
    """
    model = build_without_weights(hf.LlamaConfig(**REAL.shape | shape), torch.bfloat16).to_empty(device="cuda").train()
    for tensor in (*model.parameters(), *model.buffers()):
        tensor.detach().zero_()
    if checkpointing:
        enable_checkpointing(model)
    optimizer = Flora(model, config=replace(config, chunked_loss=True))
    ids = torch.randint(model.config.vocab_size, (1, ROW), device="cuda")
    state.skips_products = True  # they are counted all the same
    for _ in range(2):
        with counting() as counts:
            model(input_ids=ids, labels=ids, use_cache=False).loss.backward()
    state.skips_products = False
    optimizer.detach()
    others = [count for name, count in counts.items() if "attention" not in name and name not in LOOKUPS]
    element_wise = sum(count.bytes for count in others if not count.multiply_adds)
    return np.array([element_wise, sum(count.multiply_adds for count in others)]) / ROW


def work_of_all_layers(config: FloraConfig, checkpointed: int) -> tuple[np.ndarray, np.ndarray]:
    """`work` outside the layers, and inside them. Every layer adds the same, so one of each kind is counted."""
    ends, small_ends = (work(config, False, num_hidden_layers=0, **size) for size in ({}, {"vocab_size": 512}))
    counts = {True: checkpointed, False: LAYERS - checkpointed}
    layer = partial(work, config, num_hidden_layers=1, vocab_size=512)
    return ends, sum(count * (layer(checkpointing) - small_ends) for checkpointing, count in counts.items() if count)


def large_model() -> Rows:
    model = build_without_weights(hf.LlamaConfig(**REAL.shape), torch.bfloat16)
    splits = packed_splits(BatchSplit(ROWS, 1), [ROW], ROW)
    with real_kernels():
        setting = Search(model, Workload(1, ROW, ROW, False, "gpu"), splits, MEMORY, None).best(Method.flora())
        config, workload = setting.method.options.config, setting.workload
        checkpointed = math.ceil(LAYERS / workload.every_n_layers) if workload.checkpointing else 0
        yield "Llama-3.1-8B on 24 GiB", f"`{command_line(setting.options)}`"
        yield "Layers that are checkpointed", f"{checkpointed} of {LAYERS}"
        ends, layers = work_of_all_layers(config, checkpointed)
        repeated = layers[1] - work_of_all_layers(replace(config, tiles=False), 0)[1][1]
        forward = sum(weight.numel() for weight in model.model.layers.parameters() if weight.ndim == 2)
        yield "Share of the layers' forward products that is repeated", f"{repeated / forward:.0%}"
        yield "Element-wise MB for each token", f"{(ends + layers)[0] / 1e6:.1f}"
        with mock.patch.object(fusion, "SMALLEST_ENTRIES", math.inf):
            yield "The same without Triton", f"{sum(work_of_all_layers(config, checkpointed))[0] / 1e6:.1f}"


def offloading() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        fetched, written = measures.passes_over_the_bus(folder)
    yield "Passes of 12 offloaded layers in a step", f"{fetched:.2f} to the device, {written:.2f} back"


def experts() -> Rows:
    plain, checkpointed = map(measures.waits_in_a_layer_of_experts, (False, True))
    yield "Waits in a layer of experts", f"{plain}, and {checkpointed} with checkpointing"


def peaks() -> Rows:
    for name in measures.PLANNED_RUNS:
        ratios = []
        for network in (nullcontext, hub.online):
            with tempfile.TemporaryDirectory() as folder, network(), redirect_stdout(sys.stderr):
                ratios.append(measures.peak_over_plan(name, Path(folder)))
        yield f"Peak over plan, {name}", "{:.3f} offline, {:.3f} with the Hub".format(*ratios)


def main() -> None:
    parts = {part.__name__: part for part in (large_model, offloading, experts, peaks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    hf.logging.disable_progress_bar()
    names = parser.parse_args().parts
    print("| Count | Result |\n| --- | --- |")
    for name in names:
        for row in parts[name]():
            print("| {} | {} |".format(*row), flush=True)


if __name__ == "__main__":
    main()
