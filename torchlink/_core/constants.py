"""Tables that NumPy builds, kept exact on each device and at each precision."""

import functools
import hashlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlink._core.tracing import is_real

_COMPILED: dict[str, tuple[np.ndarray, Callable[[torch.device, torch.dtype], Tensor]]] = {}


def cast(array: np.ndarray, device: torch.device, dtype: torch.dtype) -> Tensor:
    """``array`` on ``device`` at the precision of ``dtype``; integers stay integers."""
    # A cached inference tensor would break a later backward pass.
    with torch.inference_mode(False):
        tensor = torch.from_numpy(np.array(array, order="C"))
        return tensor.to(device=device, dtype=_dtype_for(array, dtype))


def _dtype_for(array: np.ndarray, precision: torch.dtype) -> torch.dtype:
    kinds = {"f": precision.to_real(), "c": precision.to_real().to_complex(), "b": torch.bool}
    return kinds.get(array.dtype.kind, torch.int64)


def constant(build: Callable[..., np.ndarray]) -> Callable[..., Tensor]:
    """Turn a table built by NumPy into ``table(*args, like=tensor)``.

    The table is built once in double precision and copied once to each device and precision,
    so a forward pass neither calls NumPy nor inherits float32 rounding after ``.double()``.
    Under ``torch.compile`` an operator fetches it by a name.
    """

    @functools.lru_cache(maxsize=64)
    def cached(args: tuple[Any, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
        # Neither the wrappers of torch.func nor a mode's stand-ins may outlive their call.
        # Both belong to the calling thread, so a new thread is free of them.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(cast, build(*args), device, dtype).result()

    def name_of(literals: tuple[Any, ...]) -> str:
        args = _from_literal(literals)
        # Named by its content, since the compiler's caches know a graph by its text alone.
        array = np.asarray(build(*args))
        content = f"{array.dtype}{array.shape}".encode() + array.tobytes()
        name = hashlib.blake2b(content, digest_size=16).hexdigest()
        _COMPILED[name] = array, functools.partial(cached, args)
        return name

    # This is all that torch.compiler.assume_constant_result does, after importing the compiler.
    name_of._dynamo_marked_constant = True  # type: ignore[attr-defined]

    @functools.wraps(build)
    def table(*args: Any, like: Tensor) -> Tensor:
        if torch.compiler.is_dynamo_compiling():
            kind = torch.empty(0, dtype=like.dtype, device=like.device)
            return torch.ops.torchlink.table(name_of(_literal(args)), kind)
        if is_real(like):
            return cached(args, like.device, like.dtype)
        return cast(build(*args), like.device, like.dtype)

    return table


@constant
def vector(values: tuple[float, ...]) -> np.ndarray:
    return np.array(values, float)


def _fetch(name: str, kind: Tensor) -> Tensor:
    _, cached = _COMPILED[name]
    return cached(kind.device, kind.dtype).clone()  # a graph may overwrite its results


def _fetch_shape(name: str, kind: Tensor) -> Tensor:
    """This must not touch the cache: a tensor that is made in here never gets its values."""
    array, _ = _COMPILED[name]
    return kind.new_empty(array.shape, dtype=_dtype_for(array, kind.dtype))


_LIBRARY = torch.library.Library("torchlink", "FRAGMENT")
_LIBRARY.define("table(str name, Tensor kind) -> Tensor")
_LIBRARY.impl("table", _fetch, "CompositeExplicitAutograd")
_LIBRARY.impl("table", _fetch_shape, "Meta")


def _literal(value: Any) -> Any:
    """As nested tuples of classes and fixed numbers, which the compiler can evaluate."""
    from torch.fx.experimental.symbolic_shapes import guard_scalar

    if isinstance(value, tuple):
        return (tuple, *[_literal(each) for each in value])
    if isinstance(value, range):
        return (range, *[_literal(each) for each in (value.start, value.stop, value.step)])
    if isinstance(value, (int, float)):  # PyTorch 2.9 cannot trace int | float
        return guard_scalar(value)
    if hasattr(type(value), "__dataclass_fields__"):
        names = type(value).__dataclass_fields__
        return (type(value), *[_literal(getattr(value, name)) for name in names])
    return value


def _from_literal(literal: Any) -> Any:
    if not isinstance(literal, tuple):
        return literal
    kind = literal[0]
    values = map(_from_literal, literal[1:])
    return tuple(values) if kind is tuple else kind(*values)
