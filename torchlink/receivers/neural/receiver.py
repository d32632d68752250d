"""A receiver that learns the channel's statistics, and is given no model of them."""

import torch
from torch import Tensor, nn

from torchlink._core.checks import require, require_range
from torchlink._core.tensors import abs2, as_real, take
from torchlink.channels import Realisation
from torchlink.layout import Layout
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.model import operator_of
from torchlink.receivers.neural.network import Network
from torchlink.receivers.receiver import Arrival, Receiver
from torchlink.waveforms.streams import by_antenna, side_by_side

MIN_NOISE = 1e-6  # over the received power
FIRST_ERROR_VAR = 0.05  # what an untrained network states for its error, likewise


class NeuralReceiver(Receiver):
    """A DeepRx-style receiver for OFDM, with any pilots, guard carriers and antennas.

    As in DeepRx (Honkala, Korpi and Huttunen, 2021), a convolutional network reads the bins, the
    pilots and their product, the raw estimate. To train in minutes it does not learn to divide
    and to demap: it gives each bin a gain and a noise level, and one tap and the mapper give the
    LLRs. Each further stage reads the residual, with the soft symbols as pilots.

    Args:
        width: the features of each bin.
        depth: the residual blocks of each stage.
        stages: how many networks follow each other.
        tx_antennas: those of the link.
        rx_antennas: those of the link.

    >>> from torchlink import OFDM, QAM, TDL, Link
    >>> from torchlink.waveforms import ScatteredPilots
    >>> waveform = OFDM(guard=8)
    >>> pilots = ScatteredPilots(waveform)
    >>> link = Link(QAM(16), waveform, TDL(), pilots=pilots, receiver=NeuralReceiver())
    >>> link(link.random_bits(2), 0.01).shape
    torch.Size([2, 3136])
    """

    _fixed = ("width", "depth", "stages", "tx_antennas", "rx_antennas")

    def __init__(
        self,
        width: int = 16,
        depth: int = 4,
        stages: int = 2,
        *,
        tx_antennas: int = 1,
        rx_antennas: int = 1,
    ) -> None:
        super().__init__()
        require_range("width", width, 2, 1024)
        require_range("depth", depth, 1, 100)
        require_range("stages", stages, 1, 100)
        self.width = width
        self.tx = tx_antennas
        self.rx = rx_antennas
        inputs = 2 * self.rx + 3 * self.tx + 4 * self.rx * self.tx + 2
        outputs = self.rx + 2 * self.rx * self.tx
        self.networks = nn.ModuleList(Network(inputs, outputs, width, depth) for _ in range(stages))

    def forward(self, arrival: Arrival, layout: Layout) -> Tensor:
        rx = self.rx
        tx = self.tx
        frame = layout.waveform.blocks, layout.waveform.size
        batch = layout.antennas.with_antenna_axis(arrival.bins).shape[:-3]
        received, noise_var = _at_unit_power(arrival, rx)
        pilots = layout.pilot_bins.view(tx, *frame)
        sent = pilots
        sent_var = layout.data_mask.to(noise_var).expand(tx, *frame)
        gains = received.new_zeros(1, rx, tx, *frame)
        residual = received
        features = None
        for stage, network in enumerate(self.networks, 1):
            planes = _planes(residual, noise_var, gains, sent, sent_var)
            outputs, features = network(planes, features)
            levels, step = outputs.movedim(-1, 0).contiguous().split([rx, 2 * rx * tx], 1)
            gains = gains + torch.complex(*step.unflatten(1, (rx, tx, 2)).unbind(3))
            error_var = FIRST_ERROR_VAR * torch.exp(8 * torch.tanh(levels / 2))
            data = received - (gains * pilots).sum(2)
            equalised = _equalise(data, gains, noise_var + error_var, layout)
            if stage < len(self.networks):
                mean, variance = layout.prior.posterior(*equalised)
                sent = pilots + tx**-0.5 * _on_bins(mean, layout)
                sent_var = _on_bins(variance, layout)
                residual = received - (gains * sent.unsqueeze(1)).sum(2)
        return layout.prior.llr(*equalised).reshape(*batch, -1)

    def check(self, arrival: Arrival, layout: Layout) -> None:
        waveform = layout.waveform
        antennas = layout.antennas
        require(
            waveform.per_bin and waveform.users == 1,
            f"receiver=neural needs waveform=ofdm, not {waveform.title}: use receiver=model with "
            "csi=unrolled and detector=unrolled",
        )
        require(layout.pilots is not None, "receiver=neural needs pilots: use pilots=scattered")
        require(
            not layout.framing.pilot_bits,
            "receiver=neural cannot read the bits that pilots carry: use pilots=comb",
        )
        require(layout.slm is None, "receiver=neural cannot undo SLM: use slm=none")
        require(
            (antennas.tx, antennas.rx) == (self.tx, self.rx),
            f"the receiver was built for other antennas: pass it tx_antennas={antennas.tx} and "
            f"rx_antennas={antennas.rx}",
        )

    def footprint(self, arrival: Arrival, layout: Layout) -> int:
        return max(self.width, layout.mapper.footprint)


def _at_unit_power(arrival: Arrival, rx: int) -> tuple[Tensor, Tensor]:
    """The bins ``[frames, rx, blocks, size]`` and their noise variance ``[frames, 1, 1, 1]``."""
    shape = -1, rx, *arrival.bins.shape[-2:]
    received = arrival.bins.reshape(shape)
    noise_var = arrival.noise_var.expand(arrival.bins.shape).reshape(shape)[:, :1, :1, :1]
    power = abs2(received).mean((1, 2, 3), keepdim=True)
    power = torch.where(power > 0, power, 1)
    return received * power.rsqrt(), (noise_var / power).clamp(min=MIN_NOISE)


def _planes(
    residual: Tensor, noise_var: Tensor, gains: Tensor, sent: Tensor, sent_var: Tensor
) -> Tensor:
    """What a network reads, ``[planes, blocks, size, frames]``.

    Args:
        residual: the bins less what ``gains`` and ``sent`` explain.
        noise_var: as `_at_unit_power` gives it.
        gains: the channel so far, ``[..., rx, tx, blocks, size]``; 0 at first.
        sent, sent_var: the mean and the variance of what was sent, ``[..., tx, blocks, size]``.
    """
    raw_estimate = residual.unsqueeze(-3) * sent.unsqueeze(-4).conj()
    # The constants bring the planes to about the same scale.
    signals = residual, sent, 4 * raw_estimate.flatten(-4, -3), gains.flatten(-4, -3)
    levels = sent_var, abs2(sent).mean(-3, keepdim=True), noise_var.log10() + 1.5
    planes = [as_real(each).movedim(-1, -3).flatten(-4, -3) for each in signals]
    shape = len(residual), -1, *residual.shape[-2:]
    return torch.cat([each.expand(shape).movedim(0, -1) for each in (*planes, *levels)])


def _equalise(data: Tensor, gains: Tensor, noise: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
    """One tap, under a ``noise`` of its own for each bin and receive antenna."""
    if layout.antennas.tx == 1:
        return _combine(data, gains.squeeze(2), noise, layout)
    weight = noise.rsqrt()
    terms = gains * weight.unsqueeze(2)
    terms = terms.reshape(len(data), *layout.channel_axes, 1, *data.shape[-2:])
    operator = operator_of(layout, Realisation(terms), layout.placement)
    return one_tap(side_by_side(data * weight), operator, noise.new_ones(1, 1))


def _combine(data: Tensor, gains: Tensor, noise: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
    """`_equalise` for one stream, in a few operations: maximum-ratio combining."""
    weights = gains.conj() * noise.reciprocal()
    error_var = ((weights * gains).real.sum(1) + torch.finfo(noise.dtype).eps).reciprocal()
    estimate = layout.waveform.from_bins((weights * data).sum(1) * error_var)
    error_var = layout.waveform.symbol_average(error_var)
    if layout.placement is None:
        return estimate, error_var
    return layout.placement.adjoint(estimate), take(error_var, layout.placement.positions)


def _on_bins(values: Tensor, layout: Layout) -> Tensor:
    """Values of the data symbols as ``[frames, tx, blocks, size]``."""
    placed = values if layout.placement is None else layout.placement.apply(values)
    return layout.waveform.to_bins(by_antenna(placed, layout.antennas.tx))
