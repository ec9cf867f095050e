"""`torch.cuda` and `torch.accelerator` for the imitated device. Importing this puts them in place."""

import mmap
import sys
import warnings
from types import SimpleNamespace

import torch

from tests.imitated_gpu import library

device = library.load()
state = library.State.in_dll(device, "state")
# An RTX 4090. Tests may change the fields.
properties = SimpleNamespace(
    name="Imitation", major=8, minor=9, total_memory=24 * 2**30, multi_processor_count=128,
    memory_clock_rate=10_501_000, memory_bus_width=384,
)  # fmt: skip


def capability():
    return properties.major, properties.minor


class Stream:
    """A stream or an event. All work is done as soon as it is queued, so there is nothing to wait for."""

    cuda_stream, device = 0, torch.device("cuda", 0)

    def __init__(self, *args, **kwargs):
        pass

    record = wait = wait_event = wait_stream = synchronize = __enter__ = __exit__ = __init__

    def record_event(self, event=None):
        return self

    def query(self):
        return True


class Cudart:
    """Pins host memory up to `limit`, as Windows and WSL do."""

    limit = 2**62

    def __init__(self):
        self.pinned = {}

    def cudaHostRegister(self, address, size, flags):
        assert address % mmap.PAGESIZE == 0
        if sum(self.pinned.values()) + size > self.limit:
            state.has_error = True
            return 2  # cudaErrorMemoryAllocation
        self.pinned[address] = size
        device.set_pinned(address, size)
        return 0

    def cudaHostUnregister(self, address):
        del self.pinned[address]
        device.set_pinned(address, 0)


cudart = Cudart()


class _Generator(type):
    """The device draws from the CPU's default generator."""

    def __instancecheck__(cls, value):
        return isinstance(value, torch._C.Generator)

    def __call__(cls, device="cpu"):
        is_cpu = torch.device(device).type == "cpu"
        return torch._C.Generator() if is_cpu else SimpleNamespace(manual_seed=lambda seed: None)


def _set(name, value):
    setattr(state, name, int(value))


def _as_bytes(storage):
    return torch.empty(0, dtype=torch.uint8, device=storage.device).set_(storage)


def _restore(storage, location):
    return _as_bytes(storage).to("cuda").untyped_storage() if str(location).startswith("cuda") else None


def _clone(storage, on_cpu=torch.UntypedStorage.clone):
    return _as_bytes(storage).clone().untyped_storage() if storage.device.type == "cuda" else on_cpu(storage)


def _install(module, functions, constants):
    """Each name gets a function of its own, because `torch.compile` tells torch's functions apart by identity."""
    for name, function in functions.items():
        setattr(module, name, lambda *args, _function=function, **kwargs: _function(*args, **kwargs))
    for name, value in constants.items():
        setattr(module, name, lambda *args, _value=value, **kwargs: _value)


_MEMORY = {
    **dict.fromkeys(["memory_allocated", "memory_reserved"], lambda *_, **__: state.used),
    **dict.fromkeys(["max_memory_allocated", "max_memory_reserved"], lambda *_, **__: state.peak),
    "reset_peak_memory_stats": lambda *_: _set("peak", state.used),
}
_RANDOM = {
    "get_rng_state": lambda *_, **__: torch.get_rng_state(),
    "set_rng_state": lambda drawn, *_, **__: torch.set_rng_state(drawn),
    "get_rng_state_all": lambda: [torch.get_rng_state()],
    "set_rng_state_all": lambda drawn: torch.set_rng_state(drawn[0]),
}
_CUDA = {
    "get_device_capability": lambda *_, **__: capability(),
    "is_bf16_supported": lambda including_emulation=True: including_emulation or capability() >= (8, 0),
    "mem_get_info": lambda *_: (properties.total_memory - state.used, properties.total_memory),
    "set_per_process_memory_fraction": lambda share, *_: _set("limit", share * properties.total_memory),
    "set_sync_debug_mode": lambda mode: _set("refuses_waits", mode == "error"),
}
_ANY_DEVICE = {"is_available": True, "device_count": 1, "synchronize": None, "empty_cache": None}
_CONSTANTS = {
    **dict.fromkeys(["_lazy_init", "init", "set_device"]),
    **dict.fromkeys(["current_device", "_exchange_device", "_maybe_exchange_device"], 0),
    **dict.fromkeys(["current_stream", "default_stream"], Stream()),
    "is_initialized": True, "is_current_stream_capturing": False, "cudart": cudart,
    "get_device_properties": properties, "get_device_name": properties.name,
}  # fmt: skip

warnings.filterwarnings("ignore", "Warning only once")  # of replacing kernels
device.register_operators()
state.limit = properties.total_memory
_install(torch.accelerator, _MEMORY, _ANY_DEVICE)
_install(torch.cuda.memory, _MEMORY, {"empty_cache": None})
for module in (torch.cuda, torch.cuda.random):
    _install(module, _RANDOM, dict.fromkeys(["manual_seed", "manual_seed_all"]))
_install(torch.cuda, _MEMORY | _CUDA, _ANY_DEVICE | _CONSTANTS)
_install(torch.backends.cuda, {}, {"is_built": True})
_install(torch._C, {}, {"_accelerator_setAllocatorSettings": None})
for name in ("Stream", "Event", "stream", "device", "device_of"):
    setattr(torch.cuda, name, type(name, (Stream,), {}))
torch.cuda._initialized, torch.version.cuda = True, "13.0"
torch.Generator = _Generator("Generator", (), {})
# A build for the CPU cannot make a bare storage on the device.
torch.serialization.register_package(0, lambda _: None, _restore)
torch.UntypedStorage.clone = _clone
sys.modules["bitsandbytes"] = sys.modules["triton"] = None  # they would look for CUDA's driver
