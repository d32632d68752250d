"""A memory polynomial that is fitted to known blocks behind an amplifier."""

import functools

import torch
from torch import Tensor

from torchlink._core.constants import cast, vector
from torchlink._core.seeds import fixed_rng
from torchlink._core.tensors import abs2, inverse_of, lookup
from torchlink.frontend.amplifier import Drive
from torchlink.frontend.operating_point import OperatingPoint
from torchlink.frontend.polynomial import COEFFICIENTS_OVERSAMPLING, memory_polynomial
from torchlink.frontend.shaping import shape
from torchlink.frontend.stages import run_stages
from torchlink.transforms.fourier import dft

LAGS = 3  # each a quarter of a sample, as far as the oversampling allows
ORDERS = 4  # 1, 3, 5 and 7
# The limiter before the polynomial is tried at these levels above the signal's mean power.
LIMITS_DB = (0.0, 1.5, 3.0, 4.5, 6.0, 7.5, 9.0, 10.5, 12.0)
RIDGE = 1e-9


@torch.no_grad()
def fit_amplifier(point: OperatingPoint, snr_db: float) -> Drive:
    """The least-squares model of all that lies between the known frames and their received bins.

    The fit sees those bins in white noise, and knows only what lies around the amplifier: the
    predistorter, the pulse, the filters and the oversampling.
    """
    known = point.known
    shaping = point.drive.shaping
    oversampling = shaping.oversampling
    step = max(1, round(oversampling / COEFFICIENTS_OVERSAMPLING))
    clean = dft(run_stages(point.steps, known).blocks())
    real, imaginary = fixed_rng("fit").randn(2, *clean.shape)
    noise = cast(real + 1j * imaginary, clean.device, clean.dtype)
    noise_var = known.power * 10 ** (-snr_db / 10)
    received = (clean + noise * (noise_var / 2) ** 0.5).flatten().to(torch.complex128)
    shaped = shaping.shape(known)
    # The limits refer to the signal's mean power, which a predistorter or a filter may change.
    gain = (abs2(shape(known, oversampling).samples).mean() / abs2(shaped.samples).mean()).sqrt()
    one = torch.ones_like(point.distortion_var)
    units = torch.eye(ORDERS, dtype=clean.dtype, device=clean.device)

    def columns(max_power: float) -> Tensor:
        """The bins that each coefficient gives alone, ``[lags * orders, bins]``."""
        terms = []
        for unit in units.split(1):
            term = functools.partial(memory_polynomial, coefficients=unit, max_power=max_power)
            terms.append(Drive(term, shaping, gain, one).amplify(shaped).samples)
        delayed = torch.cat([torch.stack(terms).roll(lag * step, -1) for lag in range(LAGS)])
        return dft(shaping.match(shaped.with_samples(delayed)).blocks()).flatten(1)

    max_powers = [10 ** (limit_db / 10) for limit_db in LIMITS_DB]
    fits = [_least_squares(columns(each), received) for each in max_powers]
    solutions, errors = map(torch.stack, zip(*fits, strict=True))
    best = errors.argmin()
    model = functools.partial(
        memory_polynomial,
        coefficients=lookup(solutions, best).view(LAGS, ORDERS).to(clean.dtype),
        max_power=lookup(vector(tuple(max_powers), like=one), best),
        step=step,
    )
    return Drive(model, shaping, gain, one)


def _least_squares(columns: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients, and the squared error that they leave."""
    columns = columns.to(target.dtype)
    gram = columns.conj() @ columns.T
    loaded = gram + RIDGE * gram.diagonal().diag_embed()
    solution = inverse_of(loaded) @ (columns.conj() @ target)
    return solution, abs2(target - solution @ columns).sum()
