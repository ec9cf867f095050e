"""A `cuda:0` with real values for a CPU build of torch. `docs/support.md` says what it does and does not prove.

    python -m tests.imitated_gpu -m pytest --confcutdir tests/gpu tests/gpu
    python -m tests.imitated_gpu -m flora_hf train chat ...

`device.cpp` is the device, and `library.py` builds and loads it. `runtime.py` is `torch.cuda`, `kernels.py` and
`attention.py` have the kernels that the CPU lacks, and `counts.py` reads what ran. `hub.py` stands in for the Hub, and
`inductor.py` builds the real kernels of `torch.compile` to count them.
"""

is_active = False  # whether this process has the device
