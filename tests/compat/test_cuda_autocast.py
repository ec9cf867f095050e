import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.nn import functional

from flora_hf.compat import cuda_autocast
from flora_hf.compat.cuda_autocast import imitating_cuda_autocast, operators_with_autocast

CALLS = {
    "sum": lambda x: x.sum(1),
    "sum with a dtype": lambda x: x.sum(1, dtype=x.dtype),
    "mean": lambda x: x.mean(1),
    "softmax": lambda x: x.softmax(1),
    "pow": lambda x: x.pow(2),
    "rsqrt": lambda x: x.rsqrt(),
    "norm": lambda x: x.norm(),
    "layer norm": lambda x: functional.layer_norm(x, (4,)),
    "product": lambda x: x.float() @ x.float(),
    "einsum": lambda x: torch.einsum("ab,bc", x.float(), x.float()),
    "addcmul": lambda x: torch.addcmul(x, x, x.float()),
    "trace": lambda x: x.trace(),
}


def test_the_lists_cover_what_this_torch_casts_on_cuda():
    lists = cuda_autocast.TO_16_BITS, cuda_autocast.TO_FP32, cuda_autocast.TO_FP32_BY_DEFAULT, cuda_autocast.WIDENED
    left_out = {"binary_cross_entropy", "_cudnn_rnn", "linalg_matrix_sqrth"}  # refused, or of no use in a transformer
    cast = {name for name in operators_with_autocast("AutocastCUDA") if "name" not in name}  # without named tensors
    listed = set(" ".join(lists).split())
    assert cast - left_out - listed == set()
    assert listed - cast <= {"rms_norm"}  # torch 2.9 does not cast it; a misspelt name would be skipped in silence
    assert len(cast) > 100


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("name", CALLS)
def test_results_have_the_dtype_that_cudas_kernels_give_on_fake_tensors(name, dtype):
    before = torch.is_autocast_enabled("cuda"), torch.get_autocast_dtype("cuda")
    torch.set_autocast_enabled("cuda", True)  # `torch.autocast` would turn itself off without a GPU
    torch.set_autocast_dtype("cuda", dtype)
    try:
        with FakeTensorMode():
            expected = CALLS[name](torch.empty(4, 4, dtype=dtype, device="cuda")).dtype
    finally:
        torch.set_autocast_enabled("cuda", before[0])
        torch.set_autocast_dtype("cuda", before[1])
    with imitating_cuda_autocast(), torch.autocast("cpu", dtype), FakeTensorMode():
        assert CALLS[name](torch.empty(4, 4, dtype=dtype)).dtype == expected


def test_the_cpus_own_lists_return():
    with torch.autocast("cpu"):
        with imitating_cuda_autocast():
            assert torch.ones(2, dtype=torch.bfloat16).sum().dtype == torch.float32
        assert torch.ones(2, dtype=torch.bfloat16).sum().dtype == torch.bfloat16
