"""Warnings of pilots and priors with which no estimate can be good."""

import copy
import math

import torch

from torchlink._core.checks import warn
from torchlink._core.seeds import seeded_generator
from torchlink._core.tensors import abs2, complex_normal
from torchlink.channels import Channel, Realisation
from torchlink.receivers.estimation.channel_step import ChannelStep
from torchlink.receivers.estimation.from_pilots import covariance_factor

POOR_START = 0.4  # an NMSE from the pilots above which the iteration often fails to converge


@torch.no_grad()
def warn_of_too_few_pilots(step: ChannelStep) -> None:
    factor = covariance_factor(step.start.gram(step.anchor.new_full((1, 1), 1e-3)))
    error = float(step.error(factor) / step.coefficient_powers.sum())
    if error > POOR_START:
        waveform = step.sent.waveform
        count = round(step.sent.layers.mask.mean() * waveform.blocks * waveform.symbols)
        warn(
            f"too few pilots for the prior: it has {step.count} coefficients, and at "
            f"30 dB the {count} pilots of a frame leave {error:.0%} of its power unknown. "
            "Expect an error floor; use more pilots, more pilots.energy or a narrower prior"
        )


@torch.no_grad()
def warn_of_a_narrow_prior(step: ChannelStep, channel: Channel, channel_power: float) -> None:
    """Fit draws of the model, with every symbol known and almost no noise."""
    grid = step.sent.waveform.grid
    like = step.anchor
    generator = seeded_generator("prior", device=like.device)
    frames = max(2, 2**14 // grid.samples)
    drawn = copy.deepcopy(channel).to(like)(grid, (frames,), generator)
    truth = Realisation(drawn.terms[:, None] * channel_power**-0.5, drawn.basis)
    sent = complex_normal((frames, 1, grid.blocks, grid.size), like, generator).sgn()
    residual = truth.apply_bins(sent)
    power = abs2(residual).mean()
    coefficients = sent.new_zeros(frames, 1, step.expansion.count)
    noise_var = like.new_full((), 1e-6)
    for steps in (4, 12, 48):
        coefficients, residual, _ = step.refine(coefficients, sent, residual, noise_var, 1.0, steps)
        unexplained = float(abs2(residual).mean() / power)
        if unexplained <= 5 * step.expansion.dropped + 5e-4:
            return
    warn(
        f"the prior is too narrow for the channel: the NMSE will stay near "
        f"{10 * math.log10(unexplained):.0f} dB or above. Use csi=iterative csi.prior=flat with a "
        "larger csi.max_delay_ns or csi.max_doppler_hz"
    )
