"""Rule 1: the energy and the bits are what Eb/N0 assumes."""

from dataclasses import replace

import numpy as np
import torch

from torchlink._core.seeds import global_seed
from torchlink.frontend import FrontEnd
from torchlink.receivers import Receiver
from torchlink.receivers.estimation.sources import bins_of_each_channel

from ..trial import decibels, energy
from .check import check, unless

TOLERANCE = 10 ** (0.1 / 10)
LEVEL_TOLERANCE = 10 ** (0.2 / 10)
FRAMES = 256
FLIPPED_BITS = 32
MOST_CUT_OFF = 10 ** (-1 / 10)


def differs(trial, measured, expected):
    too_high = trial.exceeds(measured, expected * TOLERANCE)
    return too_high or trial.exceeds(expected / TOLERANCE, measured)


class Deaf(Receiver):
    def forward(self, arrival, layout):
        raise NotImplementedError


def undistorted(trial):
    """The link without its front end, which may change the power, and what turns its samples."""
    link = trial.link
    if trial.is_linear:
        return link
    removed = {"frontend": None, "sync": None, "tracker": None}
    if link.sync is not None:  # A trainable receiver cannot be built anew without the sync.
        removed |= {"receiver": Deaf(), "interleave": link.layout.interleave}
    return link.with_parts(**removed)


def random_bits(trial, frames, seed=0):
    return trial.link.random_bits(frames, torch.Generator().manual_seed(2 * trial.seed + seed))


def transmit(link, bits):
    """With the same channels in each call, for a precoder that follows them."""
    with global_seed("sampler"):
        return link.transmit(bits)


@check(1)
def transmit_energy(trial):
    """On any link. SLM's side bits cost as much as transmitted ones, and so may the prefix.

    A user's symbols may have a mean that adds to the pilots. Then a run must state the power.
    """
    link = undistorted(trial)
    bits = random_bits(trial, FRAMES * trial.effort.scale)
    sent = energy(link.transmitter(bits) if link.charge_prefix else link.transmit(bits))
    if link.slm is not None:
        choices = link.waveform.grid.blocks * link.layout.streams.users
        sent *= 1 + link.slm.side_bits * choices / link.layout.channel_bits
    stated = link.noise_var(ebn0_db=0.0) * bits.shape[-1]
    return unless(
        differs(trial, sent, stated) and not trial.warns(trial.points[:1], about="power that SNR"),
        f"the true Eb/N0 is {decibels(sent.mean() / stated):+.2f} dB from the stated one",
    )


@check(1)
def information_bits(trial):
    """On any link, each bit that counts as information changes what is sent."""
    link = undistorted(trial)
    bits = random_bits(trial, 1)
    places = torch.randperm(bits.shape[-1], generator=torch.Generator().manual_seed(trial.seed))
    flips = torch.nn.functional.one_hot(places[:FLIPPED_BITS], bits.shape[-1])
    changes = energy(transmit(link, (bits + flips) % 2) - transmit(link, bits.expand_as(flips)))
    idle = int((changes < 1e-8).sum())
    return unless(idle, f"{idle} of {len(changes)} information bits change no sample")


def power_in_use(channel, antennas, layout):
    """The mean power of the channels between these antennas, on the bins of their users."""
    used = bins_of_each_channel(layout)
    used = used.reshape(-1, 1, 1, *used.shape[-2:])
    return (antennas.with_channel_axes(channel.frequency_response(), 2).abs() ** 2 * used).mean()


@check(1)
def received_power(trial):
    """With enough prefix, each antenna receives the power that is sent.

    A precoder adds its array gain, which the channel behind it must have.
    A block must also be as long as the channel, or its few bins miss the mean of the spectrum.
    Known symbols from several antennas can form a beam, so the difference of two frames is
    measured. A channel whose sinc pulses are cut states that loss in its covariance.
    """
    grid = trial.link.waveform.grid
    if not trial.has_enough_prefix or len(trial.link.channel.lags(grid)) > grid.size:
        return None
    if trial.link.mapper.bits_per_symbol == 0:
        return None  # In space shift keying even that difference forms a beam.
    link = undistorted(trial)
    frames = FRAMES if link.channel.draws_in_order else FRAMES // 4  # the others draw slowly
    one = link.draw(frames * trial.effort.scale, "power", trial.seed)
    other = replace(one, bits=random_bits(trial, len(one.bits), seed=1))
    sent = energy(transmit(link, one.bits) - transmit(link, other.bits)).mean()
    arrived = energy(link.arrival(one, 0.0).bins - link.arrival(other, 0.0).bins)
    gains = arrived / (sent * trial.config["rx_antennas"])
    if link.precoder is not None:
        layout = link.layout
        plain = power_in_use(one.channel, layout.physical_antennas, layout)
        precoded = power_in_use(link.effective_channel(one), layout.antennas, layout)
        gains = gains * plain / precoded
    kept = float(np.trace(link.channel.covariance(grid)).real)
    kept = min(max(kept, MOST_CUT_OFF), 1)
    # The pulses are cut at the edge of the band, so its middle can gain what the whole loses.
    is_off = trial.exceeds(gains, TOLERANCE / kept) or trial.exceeds(kept / TOLERANCE, gains)
    return unless(is_off, f"the channel's mean gain is {decibels(gains.mean()):+.2f} dB")


@check(1)
def noise_power(trial):
    """On any link, the noise has the stated variance."""
    link = undistorted(trial)
    noise = link.arrival(trial.batch, 0.25).bins - link.arrival(trial.batch, 0.0).bins
    powers = energy(noise) / noise[0].numel() / 0.25
    return unless(
        differs(trial, powers, 1.0), f"the noise is {decibels(powers.mean()):+.2f} dB off"
    )


@check(1)
def front_end_levels(trial):
    """A front end's levels refer to the mean power of a sender while it sends.

    So it distorts as it would alone, given that measured power. Zero padding is silence.
    """
    if not isinstance(trial.link.frontend, FrontEnd):
        return None
    link = trial.link
    bits = random_bits(trial, FRAMES * trial.effort.scale)
    clean = transmit(undistorted(trial), bits)
    grid = link.waveform.grid
    power = float(clean.abs().square().mean()) * grid.size / (grid.size - grid.padding)
    # The power is measured too, and near a clipper's limit a small error in it matters.
    levels = power / LEVEL_TOLERANCE, power, power * LEVEL_TOLERANCE
    alone = [energy(link.frontend(clean, level) - clean) for level in levels]
    least, expected, most = sorted(alone, key=torch.sum)
    if expected.sum() < 1e-4 * energy(clean).sum():
        return None  # only rare peaks are touched, which says little about a level
    distortion = energy(transmit(link, bits) - clean)
    return unless(
        trial.exceeds(distortion, most * TOLERANCE) or trial.exceeds(least / TOLERANCE, distortion),
        f"the distortion is {decibels(distortion.sum() / expected.sum()):+.1f} dB from that of "
        "the same front end at the measured power",
    )
