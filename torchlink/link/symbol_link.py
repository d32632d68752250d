"""A link whose payload is complex values, not bits."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchlink._core.checks import require, warn
from torchlink._core.tensors import Layer, abs2, as_real, as_tensor, complex_dtype
from torchlink._core.tracing import has_values, uncompiled
from torchlink.channels import Channel
from torchlink.channels.checks import check_channel
from torchlink.layout import Layout
from torchlink.link.link import Link
from torchlink.link.power import REFUSED_DB, WARNED_DB
from torchlink.mapping.gaussian import GaussianSymbols
from torchlink.receivers import LMMSE, ChannelEstimator, Equaliser, LMMSEEstimator
from torchlink.waveforms import PilotPattern, Waveform


class SymbolEstimates(NamedTuple):
    """What a `SymbolLink` gives: estimate = symbol + error, and the error is uncorrelated with it.

    Attributes:
        estimate: unbiased, complex ``[..., symbols_per_frame]``.
        variance: of each error, real and of the same shape.
    """

    estimate: Tensor
    variance: Tensor

    def posterior(self) -> tuple[Tensor, Tensor]:
        """The estimates of least error for Gaussian symbols, and their variances.

        Unlike the unbiased ones they stay bounded in a fade, which suits a network's input.
        """
        return GaussianSymbols.shrunk(self.estimate, self.variance)


class SymbolLink(Layer):
    """Sends any complex values through a waveform, a channel, an estimator and an equaliser.

    The values must have a mean power of 1, on which the SNR rests. Each call measures what its
    batch sends. Beyond the scatter of so many Gaussian values, a deviation of 0.05 dB gives a
    warning, and an excess of 0.4 dB an error. The variances take the symbols that interfere with
    each other to be uncorrelated and of equal power.

    Args:
        detector: an `Equaliser` that needs no constellation; by default `LMMSE`.
        csi: what the detector knows of the channel: by default the truth without pilots, and
            `LMMSEEstimator` with them.

    The other arguments are those of `Link`.

    Method args:
        symbols: complex ``[..., symbols_per_frame]``. They fill the places of the data in the order
            in which a `Link` puts its symbols there.

    >>> from torchlink import AWGN, OFDM
    >>> link = SymbolLink(OFDM(), AWGN())
    >>> symbols = torch.randn(8, link.symbols_per_frame, dtype=torch.cfloat)
    >>> estimate, variance = link(symbols, link.noise_var(snr_db=20))
    >>> estimate.shape, round(variance.mean().item(), 4)
    (torch.Size([8, 1024]), 0.01)
    """

    def __init__(
        self,
        waveform: Waveform,
        channel: Channel,
        detector: Equaliser | None = None,
        *,
        csi: ChannelEstimator | None = None,
        pilots: PilotPattern | None = None,
        frontend: nn.Module | None = None,
        shared_channel: bool = False,
        tx_antennas: int = 1,
        rx_antennas: int = 1,
    ) -> None:
        super().__init__()
        if detector is None:
            detector = LMMSE()
        if csi is None and pilots is not None:
            csi = LMMSEEstimator(
                waveform, channel, pilots, tx_antennas=tx_antennas, shared_channel=shared_channel
            )
        _check_parts(waveform, detector, csi, pilots)
        self.to(waveform.anchor)
        self.link = Link(
            GaussianSymbols().to(self.anchor),
            waveform,
            channel,
            detector,
            csi=csi,
            pilots=pilots,
            frontend=frontend,
            shared_channel=shared_channel,
            tx_antennas=tx_antennas,
            rx_antennas=rx_antennas,
        )
        check_channel(channel, waveform.grid, self.layout.antennas.pair_axes)

    def forward(
        self, symbols: Tensor, noise_var: Tensor | float, generator: torch.Generator | None = None
    ) -> SymbolEstimates:
        """The estimates of the symbols, on fresh channels.

        Args:
            noise_var: linear, per complex sample: a number, or ``[...]`` with one for each frame.
            generator: the source of the random numbers; by default PyTorch's global one.
        """
        link = self.link
        coordinates = self._coordinates(symbols)
        self._check_power(coordinates)
        seen = link.observe(link._draw(coordinates, generator, generator), noise_var)
        assert link.detector is not None
        equalised = link.detector.estimate(*seen[:3], self.layout.prior)  # type: ignore[operator]
        estimate, variance = self.layout.symbol_prior.for_mapper(*equalised)
        variance = as_tensor(variance, estimate).expand(estimate.shape)
        return SymbolEstimates(estimate.flatten(-2), variance.flatten(-2))

    def transmit(self, symbols: Tensor) -> Tensor:
        """The samples ``[..., streams, blocks, size]`` of all senders, less the prefixes."""
        transmitter = self.link.transmitter
        return transmitter.radiate(transmitter.prepare(self._coordinates(symbols)).symbols)

    def noise_var(self, *, snr_db: Tensor | float) -> Tensor | float:
        """The noise variance per complex sample.

        Args:
            snr_db: the nominal SNR of a sample, in dB.
        """
        return self.link.noise_var(snr_db=snr_db)

    @property
    def symbols_per_frame(self) -> int:
        """The values that a frame carries, of all users and antennas."""
        return self.layout.bits // GaussianSymbols.bits_per_group

    @property
    def layout(self) -> Layout:
        """What the two ends agree on."""
        return self.link.layout

    def _coordinates(self, symbols: Tensor) -> Tensor:
        """Each real part followed by its imaginary part, as `GaussianSymbols` takes them."""
        require(
            isinstance(symbols, Tensor) and symbols.is_complex(),
            "symbols must be a complex tensor: pair a network's outputs with torch.view_as_complex",
        )
        count = symbols.shape[-1] if symbols.ndim else 1
        require(
            symbols.ndim > 0 and count == self.symbols_per_frame,
            f"got {count} symbols on the last axis: a frame takes {self.symbols_per_frame}",
        )
        return as_real(symbols.to(complex_dtype(self.anchor))).flatten(-2)

    @uncompiled
    @torch.no_grad()
    def _check_power(self, coordinates: Tensor) -> None:
        """Behind the waveform, since one that is not unitary amplifies some symbols."""
        if not has_values(coordinates) or not coordinates.numel():
            return
        layout = self.layout
        sent = layout.streams.modulate(self.link.transmitter.prepare(coordinates).symbols)
        power = float(abs2(sent).mean()) / layout.power
        require(math.isfinite(power), "the symbols hold NaN or Inf")
        chance = 5 / math.sqrt(coordinates.numel() / 2)
        advice = (
            "the power that the SNR assumes: scale the symbols to a mean power of 1, as "
            "symbols / symbols.abs().square().mean().sqrt() does"
        )
        if not layout.waveform.is_unitary:
            advice += f", and keep them uncorrelated, since {layout.waveform.title} is not unitary"
        require(
            power <= 10 ** (REFUSED_DB / 10) * (1 + chance),
            f"the link would send {power:.3g} times {advice}",
        )
        # The warning holds no number, so that a training loop shows it once.
        if power > 10 ** (WARNED_DB / 10) * (1 + chance):
            warn(f"the link sends more than {advice}")
        if power < 10 ** (-WARNED_DB / 10) * (1 - chance):
            warn(f"the link sends less than {advice}")


def _check_parts(
    waveform: Waveform,
    detector: Equaliser,
    csi: ChannelEstimator | None,
    pilots: PilotPattern | None,
) -> None:
    require(
        isinstance(waveform, Waveform),
        f"waveform is a {type(waveform).__name__}: the order is SymbolLink(waveform, channel, "
        "detector), without a mapper",
    )
    require(
        isinstance(detector, Equaliser) and not detector.iterates,
        f"{type(detector).__name__} works with a constellation, and a SymbolLink has none: use "
        "LMMSE, OneTap, or an Equaliser of your own",
    )
    require(
        csi is None or not csi.uses_data,
        f"{type(csi).__name__} refines its estimate with the data's constellation, and a "
        "SymbolLink has none: pass it iterations=0, or use LMMSEEstimator",
    )
    require(
        pilots is None or not pilots.bits,
        "these pilots carry bits, and a SymbolLink sends none: use Pilots or ScatteredPilots",
    )
