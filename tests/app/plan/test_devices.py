"""What the planner assumes of a Mac, and of CUDA's allocator on each system."""

import platform

import pytest
import torch
import transformers as hf

from flora_hf.app.plan import capacity
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.offloading import offload
from flora_hf.app.plan.predict import build_without_weights, predict
from flora_hf.app.plan.trace import Prediction
from flora_hf.app.plan.workload import Workload, this_device
from flora_hf.compat import allocator

GIB = 2**30
CONFIG = hf.LlamaConfig(vocab_size=99, hidden_size=64, intermediate_size=64, num_attention_heads=8, num_hidden_layers=1)


def test_on_a_mac_attention_keeps_its_scores():
    model = build_without_weights(CONFIG, torch.bfloat16)
    gpu, mac = (predict(model, Method.flora(), Workload(1, 512, 512, False, d, capability=8.6)) for d in ("gpu", "mps"))
    assert (gpu.keeps_scores, mac.keeps_scores) == (False, True)
    assert mac.activations > gpu.activations + 8 * 512 * 512 * 4


def test_a_macs_memory_counts_once(monkeypatch):
    model, workload = build_without_weights(CONFIG, torch.bfloat16), Workload(1, 8, 8, True, "mps")
    found = offload(model, Prediction(GIB, 0, 0, 0, 0, 0, False), workload, 0, 32 * GIB)
    assert (set(found.device_map.values()), found.host_weights) == ({"mps", "disk"}, 0)

    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("mps"))
    monkeypatch.setattr(torch.mps, "recommended_max_memory", lambda: 12 * GIB)
    monkeypatch.setattr(torch.mps, "driver_allocated_memory", lambda: GIB)
    monkeypatch.setattr(capacity, "free_host_memory", lambda: 7 * GIB)
    assert (this_device(), capacity.free_memory()) == ("mps", 8 * GIB)


@pytest.mark.parametrize(
    ("system", "release", "users", "is_expandable"),
    [
        ("Linux", "6.8.0", None, True),
        ("Linux", "6.8.0", "expandable_segments:True", True),
        ("Linux", "6.8.0", "max_split_size_mb:128", False),
        ("Linux", "5.15.167.4-microsoft-standard-WSL2", None, False),
        ("Windows", "11", "expandable_segments:True", False),
    ],
)
def test_the_allocator_gets_expandable_segments_or_room_for_its_fragments(
    system, release, users, is_expandable, monkeypatch
):
    settings = []
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr(platform, "release", lambda: release)
    monkeypatch.delenv("PYTORCH_ALLOC_CONF", raising=False)
    monkeypatch.setenv("PYTORCH_CUDA_ALLOC_CONF", users or "")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch._C, "_accelerator_setAllocatorSettings", settings.append, raising=False)
    allocator.use_expandable_segments()
    assert settings == ["expandable_segments:True"] * (is_expandable and not users)
    tensors = capacity.usable(8 * GIB, "gpu")
    assert (1.22 * tensors + capacity.CONTEXT_BYTES <= 8 * GIB) != is_expandable
    assert capacity.needed(tensors, "gpu") == pytest.approx(8 * GIB, abs=2**20)
