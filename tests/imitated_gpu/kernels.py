"""The kernels that differ from the CPU's, and `torch.compile`. Importing this puts them in place."""

from functools import partial

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from tests.imitated_gpu.runtime import device

aten = torch.library.Library("aten", "IMPL")


def as_one_kernel(name, function, *args, **kwargs):
    """Run `function` on the host. The device counts one kernel, which reads the arguments and writes the results."""

    def to_host(tensor):
        assert tensor.is_cuda or not tensor.ndim, "Expected all tensors to be on the same device"
        return tensor.detach().cpu()

    was_inside = device.set_inside_kernel(True)
    try:
        with torch.autocast("cuda", enabled=False), torch.autocast("cpu", enabled=False):
            on_host = tree_map_only(Tensor, to_host, (args, kwargs))
            results = tree_map_only(Tensor, Tensor.cuda, function(*on_host[0], **on_host[1]))
    finally:
        device.set_inside_kernel(was_inside)
    tensors = [value for value in tree_leaves((args, kwargs, results)) if isinstance(value, Tensor)]
    device.count_kernel(name.encode(), sum(tensor.nbytes for tensor in tensors), 0)
    return results


def kernel(name):
    """Make the decorated function, which is given host tensors, the device's kernel for this operator."""
    return lambda function: aten.impl(name, partial(as_one_kernel, name, function), "CUDA")


kernel("convolution_backward")(torch.ops.aten.convolution_backward)


@kernel("_conv_depthwise2d")
def _(inputs, weight, size, bias, stride, padding, dilation):
    return torch.conv2d(inputs, weight, bias, stride, padding, dilation, inputs.shape[1])


@kernel("histc")
def _(values, bins=100, min=0, max=0):
    return torch.histc(values.float(), bins, min, max).to(values.dtype)


def _softmax(operator, values, axis, to_float):
    return operator(values.float() if to_float else values, axis, False)


def _softmax_backward(operator, deltas, outputs, axis, dtype):
    return operator(deltas, outputs, axis, outputs.dtype).to(dtype)


for name in ("_softmax", "_log_softmax"):
    kernel(name)(partial(_softmax, getattr(torch, name)))
    kernel(f"{name}_backward_data")(partial(_softmax_backward, getattr(torch, f"{name}_backward_data")))


def _unscale(gradients, found, inverse):
    for gradient in gradients:
        if gradient.dtype == torch.bfloat16:  # pytorch/pytorch#127176
            raise NotImplementedError(
                "\"_amp_foreach_non_finite_check_and_unscale_cuda\" not implemented for 'BFloat16'"
            )
        found.copy_(torch.maximum(found, (~gradient.isfinite().all()).float()))
        gradient.mul_(inverse.reshape(()))


aten.impl("_amp_foreach_non_finite_check_and_unscale_", _unscale, "CUDA")


def _on_host(module, inputs, **options):
    """A backend for `torch.compile`. Dynamo traces and guards as usual, and the graph counts as one kernel."""
    for node in module.graph.nodes:
        if "device" in node.kwargs:
            node.update_kwarg("device", "cpu")
    module.recompile()
    return partial(as_one_kernel, "compiled", module)


real_compile, torch.compile = torch.compile, partial(torch.compile, backend=_on_host)
