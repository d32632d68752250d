"""PyTorch's random functions, each as a map from standard Gaussians to what it would draw."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchlink._core.bits import random_bits
from torchlink._core.torch_internals import standard_gamma

SEED_RANGE = 2**30  # One integer from so many seeds another generator, and has no small steps.


class Law(NamedTuple):
    """One call of a random function.

    Attributes:
        shape: of the Gaussian latents that it needs.
        convert: from such latents to the result of the call.
        is_discrete: whether the result jumps from one value to the next.
    """

    shape: tuple[int, ...]
    convert: Callable[[Tensor], Tensor]
    is_discrete: bool = False


def _filling(target: Tensor, values: Callable[[Tensor], Tensor], is_discrete: bool = False) -> Law:
    """One latent for each real number of ``target``."""
    parts = torch.view_as_real(target) if target.is_complex() else target

    def convert(latents: Tensor) -> Tensor:
        parts.detach().copy_(values(latents))
        return target

    return Law(tuple(parts.shape), convert, is_discrete)


def _probability(latents: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """Uniform values that stay below 1 when they are rounded to ``dtype``."""
    # Unlike ndtr, erfc keeps the lower tail, which logarithms of uniform numbers need.
    uniform = torch.special.erfc(latents.double() * -math.sqrt(0.5)) / 2
    return uniform.clamp_(max=1 - torch.finfo(dtype).eps / 2)


def _normal(target: Tensor, mean: Any = 0.0, std: Any = 1.0) -> Law:
    if target.is_complex():
        std = std * math.sqrt(0.5)
    return _filling(target, lambda latents: latents * std + mean)


def _uniform(target: Tensor, *ends: float, **named: float) -> Law:
    given = dict(zip(("from", "to"), ends, strict=False)) | named
    low = given.get("from", 0.0)
    width = given.get("to", 1.0) - low
    return _filling(target, lambda latents: low + width * _probability(latents, target.dtype))


def _integers(target: Tensor, low: int, high: int) -> Law:
    def values(latents: Tensor) -> Tensor:
        return (_probability(latents) * (high - low)).long() + low

    return _filling(target, values, is_discrete=True)


def _exponential(target: Tensor, lambd: float = 1.0) -> Law:
    return _filling(target, lambda latents: torch.special.log_ndtr(-latents.double()) / -lambd)


def _bernoulli(target: Tensor, p: Tensor | float = 0.5) -> Law:
    return _filling(target, lambda latents: _probability(latents) < p, is_discrete=True)


def _by_quantile(parameter: Tensor, quantile: Callable[..., np.ndarray]) -> Law:
    def values(latents: Tensor) -> Tensor:
        arrays = [
            each.detach().double().cpu().numpy() for each in (parameter, _probability(latents))
        ]
        return torch.as_tensor(quantile(*arrays))

    return _filling(torch.empty_like(parameter), values)


def _poisson_quantile(rate: np.ndarray, probability: np.ndarray) -> np.ndarray:
    from scipy import stats  # slow to import, and few links need it

    return np.maximum(stats.poisson.ppf(probability, rate), 0)


def _named(names: Sequence[str], args: Sequence[Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    return dict(zip(names, args, strict=False)) | kwargs


def _randint(*args: Any, **kwargs: Any) -> Law | None:
    names = [name for name in ("low", "high", "size") if name not in kwargs]
    given = _named(names[len(names) - len(args) :], args, kwargs)
    low = given.pop("low", 0)
    high = given.pop("high")
    given["dtype"] = given.get("dtype") or torch.int64
    target = torch.empty(**given)
    if target.numel() == 1 and high - low >= SEED_RANGE:
        return None
    return _integers(target, low, high)


def _randint_like(input: Tensor, *args: Any, **kwargs: Any) -> Law:
    names = [name for name in ("low", "high") if name not in kwargs]
    given = _named(names[len(names) - len(args) :], args, kwargs)
    low = given.pop("low", 0)
    high = given.pop("high")
    return _integers(torch.empty_like(input, **given), low, high)


def _normal_around(mean: Any = 0.0, std: Any = 1.0, size: Any = None, **kwargs: Any) -> Law:
    if size is None:
        return _normal(torch.empty_like(mean + std), mean, std)
    return _normal(torch.empty(size, **kwargs), mean, std)


def _coins(input: Tensor, p: float | None = None) -> Law:
    return _bernoulli(torch.empty_like(input), input if p is None else p)


def _permutation(n: int, **kwargs: Any) -> Law:
    kwargs["dtype"] = kwargs.get("dtype") or torch.int64
    return _filling(torch.empty(n, **kwargs), torch.argsort, is_discrete=True)


def _multinomial(input: Tensor, num_samples: int, replacement: bool = False) -> Law:
    def with_replacement(latents: Tensor) -> Tensor:
        ends = input.double().cumsum(-1)
        places = _probability(latents).to(ends.device) * ends[..., -1:]
        return torch.searchsorted(ends, places.contiguous(), right=True)

    def without_replacement(latents: Tensor) -> Tensor:
        waits = -torch.special.log_ndtr(latents.double()).to(input.device)
        return (input / waits).topk(num_samples).indices

    if replacement:
        return Law((*input.shape[:-1], num_samples), with_replacement, is_discrete=True)
    return Law(tuple(input.shape), without_replacement, is_discrete=True)


def _bits(shape: Sequence[int], like: Tensor) -> Law:
    return Law(tuple(shape), lambda latents: (latents > 0).to(like.dtype), is_discrete=True)


# Each takes the arguments of its function, less the generator. None leaves a draw to PyTorch.
LAWS: dict[Callable[..., Any], Callable[..., Law | None]] = {
    random_bits: _bits,
    torch.randn: lambda *args, **kwargs: _normal(torch.empty(*args, **kwargs)),
    torch.randn_like: lambda *args, **kwargs: _normal(torch.empty_like(*args, **kwargs)),
    torch.rand: lambda *args, **kwargs: _uniform(torch.empty(*args, **kwargs)),
    torch.rand_like: lambda *args, **kwargs: _uniform(torch.empty_like(*args, **kwargs)),
    torch.randint: _randint,
    torch.randint_like: _randint_like,
    torch.randperm: _permutation,
    torch.normal: _normal_around,
    torch.bernoulli: _coins,
    torch.multinomial: _multinomial,
    torch.poisson: lambda input: _by_quantile(input, _poisson_quantile),
    Tensor.normal_: _normal,
    Tensor.uniform_: _uniform,
    Tensor.exponential_: _exponential,
    Tensor.bernoulli_: _bernoulli,
    Tensor.bernoulli: _coins,
    Tensor.multinomial: _multinomial,
}
if standard_gamma is not None:
    LAWS[standard_gamma] = lambda input: _by_quantile(input, special.gammaincinv)
