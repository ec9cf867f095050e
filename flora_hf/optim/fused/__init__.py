"""The fused update, which decays a bf16 weight, adds its step and rounds it in one pass over its memory.

`update.py` prepares the operands, and checks a kernel against the plain path before its first use. The kernel is
`cpu.c` on the CPU, which `cpu.py` compiles, and the Triton function in `cuda.py` on a GPU.
"""
