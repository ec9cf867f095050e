"""torch's switches for the precision of fp32 products."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

# A switch that is "none" follows its parent, and reading it gives the parent's value. Parents come first here.
_SWITCHES = {
    ("generic", "all"): "none", ("cuda", "all"): "none", ("mkldnn", "all"): "none",
    ("cuda", "matmul"): "ieee", ("mkldnn", "matmul"): "ieee",
}  # fmt: skip


@contextmanager
def ieee_products() -> Iterator[None]:
    """Inside, fp32 products use neither TF32 nor bf16. Afterwards, a switch that followed its parent does so again."""
    with ExitStack() as undo:
        for switch, value in _SWITCHES.items():
            own_value = torch._C._get_fp32_precision_getter(*switch)  # its parents are cleared by now
            undo.callback(torch._C._set_fp32_precision_setter, *switch, own_value)
            torch._C._set_fp32_precision_setter(*switch, value)
        yield
