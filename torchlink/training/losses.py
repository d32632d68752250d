"""Losses. Each takes a link, a draw and the noise variance, and gives a scalar to minimise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._core.bits import to_labels
from torchlink._core.checks import require
from torchlink._core.tensors import abs2, lookup
from torchlink.channels import Realisation
from torchlink.channels.distance import energies
from torchlink.frontend import smooth_papr_db
from torchlink.frontend.measures import with_idle_senders_filled
from torchlink.link import Draw, Link
from torchlink.link.radio_checks import require_comparable_estimate
from torchlink.mapping import Constellation, IndexMapper
from torchlink.mapping.measures import information, row_bounds
from torchlink.operators.precoding import EffectiveChannel
from torchlink.receivers import CentroidReceiver, Equaliser, ModelReceiver
from torchlink.receivers.centroids import centroids
from torchlink.receivers.detection.base import per_frame
from torchlink.receivers.detection.linear import LMMSE, lmmse
from torchlink.receivers.distortion import distortion_at_symbols
from torchlink.receivers.estimation.sources import bins_of_each_channel
from torchlink.receivers.model import as_model
from torchlink.training.needed_snr import needed_snr_db

Loss = Callable[[Link, Draw, Tensor | float], Tensor]

CEILING = 0.25  # about the BER of a group in a deep fade
MAX_COMPARED_BITS = 12  # of codewords whose distances are all compared


def cross_entropy_loss(link: Link, draw: Draw, noise_var: Tensor | float) -> Tensor:
    """The cross-entropy of the LLRs against the bits on the air, in nats per bit.

    Args:
        link: the link in training.
        draw: a batch of frames, as `Link.draw` gives it.
        noise_var: linear, per complex sample: a number, or ``[frames]``.
    """
    llr = link.llr(draw, noise_var)
    return torch.nn.functional.binary_cross_entropy_with_logits(llr, link.encode(draw.bits))


def log_cross_entropy_loss(link: Link, draw: Draw, noise_var: Tensor | float) -> Tensor:
    """The mean over the blocks of ln(1 + c), where c is a block's whole cross-entropy in nats.

    A hopeless block then counts for little, and one that can be made free of errors for more. The
    arguments are those of `cross_entropy_loss`.
    """
    by_bit = torch.nn.functional.binary_cross_entropy_with_logits(
        link.llr(draw, noise_var), link.encode(draw.bits), reduction="none"
    )
    return by_bit.sum(-1).log1p().mean()


def decoded_loss(link: Link, draw: Draw, noise_var: Tensor | float) -> Tensor:
    """The cross-entropy of the decoder's LLRs against the information bits, in nats per bit.

    It needs a code with `Code.message_llr`. The arguments are those of `cross_entropy_loss`.
    """
    if link.framing.code is None:
        raise ValueError("loss.decoded needs a code: choose one, or use loss.cross_entropy")
    llr = link.framing.message_llr(link.llr(draw, noise_var))
    return torch.nn.functional.binary_cross_entropy_with_logits(llr, draw.bits.to(llr))


def union_bound_loss(link: Link, draw: Draw, noise_var: Tensor | float) -> Tensor:
    """The log of the union bound on the BER, under the error covariances of LMMSE.

    The arguments are those of `cross_entropy_loss`.
    """
    return LinearStage.of(link, draw, noise_var).error_rate(link).clamp(min=1e-30).log()


def capacity_loss(link: Link, draw: Draw, noise_var: Tensor | float) -> Tensor:
    """Minus the DCMC capacity after LMMSE, in bits per position.

    The arguments are those of `cross_entropy_loss`.
    """
    bits, groups, variance = LinearStage.of(link, draw, noise_var)
    return -information(link.mapper, link.mapper(bits), groups, variance)


def papr_loss(link: Link, draw: Draw, noise_var: Tensor | float) -> Tensor:
    """The mean smooth PAPR in dB at 4× oversampling; designs trained at 1× hide their peaks.

    The arguments are those of `cross_entropy_loss`.
    """
    transmitter = link.transmitter
    if not transmitter.is_shaped:
        return smooth_papr_db(with_idle_senders_filled(link.transmit(draw.bits))).mean()
    blocks = transmitter.emitted_blocks(transmitter.prepare(draw.bits).symbols, 4)
    return smooth_papr_db(with_idle_senders_filled(blocks), 1).mean()


def aclr_loss(link: Link, draw: Draw, noise_var: Tensor | float) -> Tensor:
    """Minus the ACLR in dB: the power in the worse neighbouring channel over that in the band.

    The arguments are those of `cross_entropy_loss`.
    """
    transmitter = link.transmitter
    return -transmitter.aclr_db(transmitter.prepare(draw.bits).symbols)


def backoff_loss(link: Link, draw: Draw, noise_var: Tensor | float) -> Tensor:
    """The amplifier's output back-off in dB, which under ``aclr_db`` is the price of that limit.

    The arguments are those of `cross_entropy_loss`.
    """
    point = link.transmitter.operating_point()
    if point is None:
        raise ValueError("loss.backoff needs an amplifier: use frontend=radio frontend.aclr_db=30")
    return point.levels.output_backoff_db


def saturation_snr_loss(
    link: Link, draw: Draw, noise_var: Tensor | float, ber: float = 1e-3
) -> Tensor:
    """The saturation power over white noise, in dB, that the amplifier's output needs for a BER.

    Less the SNR that a linear link needs, this is the total degradation. The noise is averaged by
    a union bound, so neither the channel, nor the SNR of the training, nor a code enters. The
    decisions are for the nearest point, or for the nearest centroid under a `CentroidReceiver`.

    Args:
        ber: the target.

    The other arguments are those of `cross_entropy_loss`.
    """
    point = link.transmitter.operating_point()
    if point is None or point.data is None:
        raise ValueError(
            "loss.saturation_snr needs an amplifier: use frontend=radio frontend.aclr_db=30"
        )
    mapper = link.mapper
    require(
        mapper.bits_per_group <= MAX_COMPARED_BITS,
        f"loss.saturation_snr compares all 2^{mapper.bits_per_group} codewords (limit "
        f"2^{MAX_COMPARED_BITS}): use loss.cross_entropy with loss.backoff",
    )
    labels = to_labels(point.data.bits.reshape(-1, mapper.bits_per_group))
    codebook = mapper.codebook()
    received = lookup(codebook, labels) + mapper.group(point.data.errors).flatten(0, -2)
    if isinstance(link.receiver, CentroidReceiver) and isinstance(mapper, Constellation):
        codebook = centroids(point.data, mapper)[0].unsqueeze(-1)
    snr_db = needed_snr_db(received, labels, codebook, ber) + 10 * point.data.noise_gain.log10()
    return snr_db + 10 * math.log10(link.layout.sample_power) + point.levels.saturation_db


def mse_loss(link: Link, draw: Draw, noise_var: Tensor | float) -> Tensor:
    """The mean squared error of the symbols' posterior means, after the detector.

    The arguments are those of `cross_entropy_loss`.
    """
    detector = as_model(link.receiver).detector
    mapper = link.layout.prior
    if not isinstance(detector, Equaliser):
        raise ValueError("loss.mse needs a detector that estimates the symbols: use cross_entropy")
    estimate, variance = detector.estimate(*link.observe(draw, noise_var)[:3], mapper)
    sent = mapper(link.framing.split(link.encode(draw.bits))[1])
    return abs2(mapper.posterior_mean(estimate, variance) - sent).mean()


def nmse_loss(link: Link, draw: Draw, noise_var: Tensor | float) -> Tensor:
    """The log of the squared error of the channel's estimate, over the channel's power.

    The arguments are those of `cross_entropy_loss`.
    """
    require_comparable_estimate(link, "loss.nmse")
    estimate: Realisation | None
    if isinstance(link.receiver, ModelReceiver):
        estimate = link.observe(draw, noise_var).operator.channel
    else:
        estimate = link.receiver.examine(link.arrival(draw, noise_var), link.layout).channel
    if estimate is None or estimate is draw.channel or isinstance(estimate, EffectiveChannel):
        raise ValueError("loss.nmse needs an estimated channel: choose pilots")
    truth = link.effective_channel(draw)
    error, power = energies(truth, estimate, bins_of_each_channel(link.layout))
    return (error / power).log().to(link.anchor.dtype)


LOSSES: dict[str, Loss] = {
    "cross_entropy": cross_entropy_loss,
    "log_cross_entropy": log_cross_entropy_loss,
    "union_bound": union_bound_loss,
    "capacity": capacity_loss,
    "papr": papr_loss,
    "mse": mse_loss,
}
ESTIMATION_LOSSES: dict[str, Loss] = {"nmse": nmse_loss}  # for links that have pilots
EMISSION_LOSSES: dict[str, Loss] = {
    "aclr": aclr_loss,
    "backoff": backoff_loss,
    "saturation_snr": saturation_snr_loss,
}
DECODING_LOSSES: dict[str, Loss] = {"decoded": decoded_loss}  # for links that have a code


def named_losses() -> dict[str, Loss]:
    return LOSSES | ESTIMATION_LOSSES | EMISSION_LOSSES | DECODING_LOSSES


class LinearStage(NamedTuple):
    """One row for each group: its bits, its LMMSE estimate, and that estimate's covariance."""

    bits: Tensor
    groups: Tensor
    variance: Tensor

    @classmethod
    def of(cls, link: Link, draw: Draw, noise_var: Tensor | float) -> "LinearStage":
        mapper = link.mapper
        n = mapper.group_size
        arrival = link.arrival(draw, noise_var)
        received, operator, noise_var, _ = as_model(link.receiver).observe(arrival, link.layout)
        prior = link.layout.symbol_prior
        if (point := arrival.amplifier) is not None:
            noise_var, prior = distortion_at_symbols(
                LMMSE(), operator, noise_var, prior, point.distortion_var, point.own_share
            )
        noise_var = per_frame(noise_var, received)
        covariance = n > 1 and prior.positions is None
        estimate, variance = lmmse(received, operator, noise_var, link.layout.prior, covariance)
        estimate, variance = prior.for_mapper(estimate, variance)
        groups = mapper.group(estimate)
        if variance.is_complex():
            variance = variance.expand(*groups.shape, n).reshape(-1, n, n)
        else:
            width = min(n, variance.shape[-1])
            variance = mapper.group(variance.expand(estimate.shape)).reshape(-1, n)[:, :width]
        bits = link.framing.split(link.encode(draw.bits))[1]
        return cls(bits.reshape(-1, mapper.bits_per_group), groups.reshape(-1, n), variance)

    def error_rate(self, link: Link) -> Tensor:
        """The union bound, levelled off in each group: in a deep fade it runs far above 1."""
        mapper = link.mapper
        euclidean = isinstance(mapper, IndexMapper) and mapper.is_euclidean
        bounds = row_bounds(mapper, self.variance, to_labels(self.bits), euclidean)
        return (bounds / (1 + bounds / CEILING)).mean()
