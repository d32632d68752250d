"""CUDA tensors without a GPU: they have a device and a shape, and no values to wait for."""

import contextlib
from unittest import mock

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

# What a CPU build says, and a CUDA build on a machine without a GPU or its driver.
NO_GUARD = ("not linked with support for cuda", "CUDA error", "NVIDIA driver", "No CUDA GPUs")


def twin(tensor, device):
    return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device=device)


class _WithoutDeviceGuards(TorchFunctionMode):
    """Without a GPU there is no CUDA guard, which indexing and a few methods enter. Those calls are
    checked for mixed devices here, and their shapes worked out on the CPU."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        try:
            return function(*args, **kwargs)
        except RuntimeError as error:
            if not any(words in str(error) for words in NO_GUARD):
                raise
        if function is torch.Tensor.to:
            device, dtype, *_ = torch._C._nn._parse_to(*args[1:], **kwargs)
            return torch.empty(
                args[0].shape, dtype=dtype or args[0].dtype, device=device or args[0].device
            )
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        assert all(t.is_cuda or t.ndim == 0 for t in tensors), f"{function} mixes devices"
        args, kwargs = tree_map_only(torch.Tensor, lambda t: twin(t, "cpu"), (args, kwargs))
        return tree_map_only(torch.Tensor, lambda t: twin(t, "cuda"), function(*args, **kwargs))


@contextlib.contextmanager
def fake_cuda(module):
    """Move the module as ``.to("cuda")`` would. Reading a value, as ``.item()`` does, raises."""
    with (
        FakeTensorMode(allow_non_fake_inputs=True),
        _WithoutDeviceGuards(),
        torch.no_grad(),
        # Fake steps are slow, and two show every shape and device.
        mock.patch("torchlink.receivers.solvers.conjugate_gradients.BLIND_STEPS", 2),
    ):
        for part in module.modules():
            for store in (part._parameters, part._buffers):
                for name, tensor in store.items():
                    store[name] = None if tensor is None else twin(tensor, "cuda")
        yield module
