"""Tensor helpers that all layers share."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchlink._core.gradients import Squares, is_recorded
from torchlink._core.seeds import drawn_from
from torchlink._core.settings import Configured
from torchlink._core.torch_internals import forget_base
from torchlink._core.tracing import is_plain

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

MIN_VARIANCE = 1e-12  # keeps LLRs and their gradients finite in float32
GPU_BATCH = 2**14  # matrices in one call; cuSOLVER is reported to fail from about 32,000 on

_REAL = {kind: kind.to_real() for kind in (torch.complex32, torch.complex64, torch.complex128)}


def real_dtype(like: Tensor) -> torch.dtype:
    """``like.dtype.to_real()``, which ``torch.compile`` cannot trace."""
    return _REAL.get(like.dtype, like.dtype)


def complex_dtype(like: Tensor) -> torch.dtype:
    """The complex dtype of the same precision, and at least of single precision."""
    return torch.complex128 if real_dtype(like) == torch.float64 else torch.complex64


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Switch autocast off inside ``function``, and widen what a network under it has made.

    Autocast lowers products of real matrices alone. Decorate the innermost function that has one,
    so that a user's network which is called nearby keeps its low precision.
    """

    @functools.wraps(function)
    def exact(*args: Any, **kwargs: Any) -> Result:
        if not (torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled("cuda")):
            return function(*args, **kwargs)
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            return function(*map(widened, args), **kwargs)

    return exact


def widened(value: Any) -> Any:
    """A tensor of half precision in single precision; anything else as it is."""
    if isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16, torch.chalf):
        return value.to(torch.cfloat if value.is_complex() else torch.float32)
    return value


@full_precision
def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, safe from autocast."""
    return left @ right


class Layer(Configured):
    """A module that knows its device and precision even if it holds no tensor of its own."""

    anchor: Tensor
    # Training takes any other buffer for a running statistic, such as batch normalisation has.
    _constants = frozenset({"anchor"})

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("anchor", torch.zeros(()), persistent=False)

    def store(self, name: str, value: Tensor, trainable: bool = False) -> None:
        """Keep a tensor, at the layer's precision, as a parameter or as a buffer."""
        dtype = complex_dtype(self.anchor) if value.is_complex() else self.anchor.dtype
        value = value.detach().to(self.anchor.device, dtype)
        value = value.clone(memory_format=torch.contiguous_format)
        if trainable:
            self.register_parameter(name, nn.Parameter(value))
        else:
            self.register_buffer(name, value)
            self._constants |= {name}

    def store_index(self, name: str, value: Tensor | None) -> None:
        """Keep a table that follows from the constructor's arguments, outside ``state_dict``."""
        self.register_buffer(name, value, persistent=False)
        self._constants |= {name}


@contextlib.contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """``module.eval()`` for a while; each layer then returns to the mode that it had."""
    training = [layer for layer in module.modules() if layer.training]
    if training:
        module.eval()
    try:
        yield
    finally:
        for layer in training:
            layer.training = True


def abs2(x: Tensor) -> Tensor:
    """|x|², without the square root of ``abs``."""
    if isinstance(x, Tensor) and is_recorded(x):
        return Squares.apply(x, abs2, 1)
    return (x * x.conj()).real


def phasor(angles: Tensor) -> Tensor:
    """exp(j·angles), several times faster on a CPU than a complex ``exp``."""
    return torch.complex(angles.cos(), angles.sin())


def as_real(x: Tensor) -> Tensor:
    """Complex ``[...]`` as real ``[..., 2]``."""
    return torch.view_as_real(x.resolve_conj())


def as_complex(x: Tensor) -> Tensor:
    """Real ``[..., 2]`` as complex ``[...]``, in the same memory where that is contiguous."""
    view = torch.view_as_complex(x.contiguous())
    # torch.compile fails on an input that it knows to be a complex view of real numbers.
    return forget_base(view)


def diagonal(x: Tensor, offset: int = 0, dim1: int = -2, dim2: int = -1) -> Tensor:
    """``x.diagonal`` for negative axes, with a gradient that survives ``torch.compile``.

    Inductor may read the gradient of a complex diagonal before it has written it, and get zeros.
    """
    if not (x.is_complex() and x.requires_grad):
        return x.diagonal(offset, dim1, dim2)
    return as_complex(as_real(x).diagonal(offset, dim1 - 1, dim2 - 1).mT)


def accumulate(total: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """total + left·right, in the memory of ``total`` unless ``vmap`` might have to enlarge it."""
    return total.addcmul_(left, right) if is_plain(total) else total.addcmul(left, right)


def scaled_sum(*terms: tuple[Tensor, Tensor]) -> Tensor:
    """The sum of factor·values over such pairs, with one operation for each."""
    total = torch.mul(*terms[0])
    for factor, values in terms[1:]:
        total = torch.addcmul(total, factor, values)
    return total


def mean_power(x: Tensor) -> Tensor:
    """Mean of |x|² over the last axis, which is kept."""
    if is_recorded(x):
        return Squares.apply(x, mean_power, 1 / x.shape[-1])
    norm = torch.linalg.vector_norm(as_real(x).flatten(-2), dim=-1, keepdim=True)
    return norm.square() / x.shape[-1]


def circular_average(x: Tensor, reach: int) -> Tensor:
    """The mean of each real value and ``reach`` neighbours on each side, round the last axis."""
    wrapped = torch.cat([x[..., x.shape[-1] - reach :], x, x[..., :reach]], -1)
    return wrapped.unfold(-1, 2 * reach + 1, 1).mean(-1)


def as_tensor(value: Tensor | float, like: Tensor) -> Tensor:
    if isinstance(value, (np.ndarray, list, tuple)):
        value = torch.from_numpy(np.array(value, dtype=float))
    if isinstance(value, Tensor):
        return value.to(like.device, real_dtype(like))
    return torch.full((), value, dtype=real_dtype(like), device=like.device)


def precision_of(variance: Tensor | float, like: Tensor) -> Tensor:
    return as_tensor(variance, like).clamp(min=MIN_VARIANCE).reciprocal()


def take(x: Tensor, index: Tensor) -> Tensor:
    """``x[..., index]``; leading axes of ``index`` broadcast against those of ``x``."""
    batch = broadcast_shape(x.shape[:-1], index.shape[:-1])
    return x.expand(*batch, -1).gather(-1, index.expand(*batch, -1))


def put(x: Tensor, index: Tensor, size: int) -> Tensor:
    """The adjoint of `take`: zeros of length ``size`` with ``x`` at ``index``."""
    batch = broadcast_shape(x.shape[:-1], index.shape[:-1])
    return x.new_zeros(*batch, size).scatter(-1, index.expand(*batch, -1), x.expand(*batch, -1))


def broadcast_shape(*shapes: Sequence[int]) -> tuple[int, ...]:
    # torch.broadcast_shapes imports SymPy on its first call, which takes half a second.
    return (torch if torch.compiler.is_compiling() else np).broadcast_shapes(*shapes)


def lookup(table: Tensor, index: Tensor) -> Tensor:
    """``table[index]``, several times faster on a CPU."""
    return table.index_select(0, index.flatten()).view(index.shape + table.shape[1:])


@full_precision
def linear(x: Tensor, weight: Tensor) -> Tensor:
    """``x @ weight.T`` for real rows ``[..., inputs]`` and a small ``weight``.

    On a CPU, a 1×1 convolution goes to oneDNN, which is twice as fast as MKL on AMD processors.
    """
    if x.device.type != "cpu" or x.dtype != torch.float32 or x.numel() < 2**15:
        return x @ weight.T
    images = math.gcd(x.numel() // x.shape[-1], 16)  # one thread uses oneDNN from 16 images on
    image = x.reshape(images, -1, 1, x.shape[-1]).permute(0, 3, 1, 2)
    result = nn.functional.conv2d(image, weight[..., None, None])
    return result.permute(0, 2, 3, 1).reshape(*x.shape[:-1], -1)


def in_gpu_batches(function: Callable[[Tensor], Tensor], matrices: Tensor) -> Tensor:
    """``function(matrices)`` for ``[..., rows, columns]``, in batches that a GPU's solvers take."""
    batch = matrices.shape[:-2]
    if matrices.is_cpu or math.prod(batch) <= GPU_BATCH:
        return function(matrices)
    parts = matrices.flatten(0, -3).split(GPU_BATCH)
    return torch.cat([function(part) for part in parts]).unflatten(0, batch)


def inverse_of(matrices: Tensor) -> Tensor:
    """The inverse of each matrix. A singular one raises no error, so no GPU is waited for."""
    return in_gpu_batches(lambda part: torch.linalg.inv_ex(part).inverse, matrices)


def spectrum_of(gram: Tensor) -> Tensor:
    """The eigenvalues of positive semi-definite matrices. This waits for a GPU.

    There it works in double precision: CUDA's batched solver is reported to fail in complex64
    (pytorch/pytorch#192483).
    """
    precise = gram if gram.is_cpu else gram.to(torch.complex128)
    values = in_gpu_batches(torch.linalg.eigvalsh, precise)
    return values.clamp(min=0).to(real_dtype(gram))


def complex_normal(
    shape: Sequence[int], like: Tensor, generator: torch.Generator | None = None
) -> Tensor:
    """Circular Gaussian samples of unit variance."""
    dtype = complex_dtype(like)
    return torch.randn(tuple(shape), dtype=dtype, device=like.device, **drawn_from(generator))
