"""Estimators that take least squares at the pilots, and interpolate."""

from abc import abstractmethod
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice, warn
from torchlink._core.tensors import abs2, as_complex, as_real, take
from torchlink._released.estimators.csi import (
    BuiltInCSI,
    may_read_truth,
    require_unchanged_interpolation,
)
from torchlink.channels import Channel, Realisation
from torchlink.layout import Layout
from torchlink.receivers.estimation.base import ChannelEstimate, by_receive_antenna
from torchlink.receivers.estimation.channel_prior import mean_leakage
from torchlink.receivers.estimation.interpolation import Spline, Wiener
from torchlink.receivers.estimation.iterative import IterativeEstimator
from torchlink.receivers.estimation.misread_codes import MisreadError
from torchlink.receivers.estimation.pilot_codes import CERTAIN as CERTAIN
from torchlink.receivers.estimation.pilot_codes import CodeDetector, IndexRule
from torchlink.receivers.estimation.pilot_places import PilotPlaces, band_bins, band_power
from torchlink.receivers.estimation.prior_checks import POOR_START
from torchlink.receivers.estimation.sent_pilots import SentPilots
from torchlink.receivers.estimation.sources import link_channel, source_count
from torchlink.receivers.receiver import Arrival
from torchlink.waveforms import PilotPattern, Pilots, Waveform
from torchlink.waveforms.ofdm import add_guard
from torchlink.waveforms.streams import by_antenna


class PilotEstimator(BuiltInCSI):
    """Finds the pilots' code if they carry one, takes least squares, and calls `interpolate`.

    The arguments are those of `LMMSEEstimator`.
    """

    reads_pilots = True
    pilots: PilotPattern
    pilot_rows: Tensor
    pilot_bins: Tensor
    noise_shares: Tensor
    inverse_pilots: Tensor
    pilot_noise_gain: Tensor
    _fixed = ("index_rule", "pilots")

    def __init__(
        self,
        waveform: Waveform,
        channel: Channel,
        pilots: PilotPattern,
        index_rule: IndexRule = "auto",
        *,
        tx_antennas: int = 1,
        shared_channel: bool = False,
    ) -> None:
        super().__init__()
        require_choice("index_rule", index_rule, get_args(IndexRule))
        require(pilots.bits > 0 or index_rule in ("auto", "known"), "index_rule needs pilot codes")
        self.assume(channel, waveform.grid)
        self.size = waveform.size
        self.leakage = mean_leakage(channel, waveform.grid)
        self.sent_pilots = SentPilots(waveform, pilots, tx_antennas, shared_channel)
        if isinstance(pilots, Pilots):
            self.pilots = pilots
        else:  # as a child, trained pilots would be stored twice
            vars(self)["pilots"] = pilots
        self.codes = CodeDetector(self.sent_pilots, channel, index_rule) if pilots.bits else None
        self.index_rule = "known" if self.codes is None else self.codes.rule
        self.needs_truth = may_read_truth(self) or (pilots.bits > 0 and index_rule == "known")
        self.places = PilotPlaces.of(self.sent_pilots)
        self.misread_error = None
        if self.codes is not None and index_rule != "known":
            self.misread_error = MisreadError(
                waveform, channel, self.places, tx_antennas, self.codes.subblocks
            )
            self.footprint = self.misread_error.footprint
        band = band_bins(waveform)
        self.sent_power = band_power(waveform)
        self.store_index("pilot_rows", torch.from_numpy(self.places.blocks))
        self.store_index("pilot_bins", torch.from_numpy(band[self.places.carriers]))
        self.follows_pilots = pilots.trainable or bool(pilots.state_dict())
        self.to(waveform.anchor)
        self._weigh_noise(self.places.sources >= 0)

    @abstractmethod
    def interpolate(self, at_pilots: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """The response on all carriers, from its noisy samples.

        Args:
            at_pilots: least-squares estimates, complex ``[..., blocks, pilots]``, for the blocks
                that have pilots. Several receive antennas are the last batch axis.
            noise_var: their mean variance, ``[..., 1, 1]``.

        Returns:
            The response ``[..., blocks, carriers]``, and its mean squared error ``[..., 1, 1]``.
            Those of several transmit antennas or users lie side by side on the carriers' axis.
        """

    def estimate(self, arrival: Arrival, layout: Layout) -> ChannelEstimate:
        antennas = layout.antennas
        bins, noise_var = by_receive_antenna(arrival, antennas)
        observed = self._at_pilots(bins)
        noise_var = noise_var + self.leakage
        index_llr = None
        if self.codes is None:
            inverse = as_complex(self.inverse_pilots)
            noise_gain = self.pilot_noise_gain
            if self.follows_pilots:
                inverse, noise_gain = self._invert_pilots()
            at_pilots = observed * inverse
            noise_var = noise_var * noise_gain
        else:
            true_bits = arrival.truth.index_bits if arrival.truth else None
            index_llr = self.codes(observed, noise_var, true_bits)
            at_pilots = self.codes.least_squares(observed, index_llr)
        if antennas.rx == 1:
            response, error = self.interpolate(at_pilots.squeeze(-3), noise_var)
            response = response.unsqueeze(-3)
        else:
            response, error = self.interpolate(at_pilots, noise_var.unsqueeze(-3))
            error = error[(None,) * (3 - error.ndim)].mean(-3)
        if self.misread_error is not None:
            error = self.misread_error(at_pilots, noise_var, response, error)
        by_source = add_guard(by_antenna(response, source_count(antennas)), self.size)
        channel = link_channel(Realisation(by_source.unsqueeze(-3)), antennas)
        error_var = (error + self.leakage)[..., 0, 0] * self.sent_power
        return ChannelEstimate(channel, error_var, index_llr)

    def check(self, layout: Layout) -> None:
        self.sent_pilots.check(layout)
        self._require_own_bins()

    def _at_pilots(self, bins: Tensor) -> Tensor:
        """``[..., blocks, size]`` to ``[..., rows, width]``; a comb keeps all its blocks."""
        if len(self.pilot_rows) < self.places.frame_blocks:
            bins = bins.index_select(-2, self.pilot_rows)
        return take(bins, self.pilot_bins)

    def _invert_pilots(self) -> tuple[Tensor, Tensor]:
        """1/p of each pilot, and the mean factor by which that raises the noise."""
        pilots = self._at_pilots(self.sent_pilots().sum(0))
        inverse_power = abs2(pilots).reciprocal()
        return pilots.conj() * inverse_power, (inverse_power * self.noise_shares).sum(-1).mean()

    @torch.no_grad()
    def _weigh_noise(self, gains: np.ndarray) -> None:
        """Say how much each pilot counts in the mean variance that `interpolate` gets."""
        shares = len(gains) * gains / gains.sum() if gains.size else gains
        self.store_index("noise_shares", torch.from_numpy(shares).to(self.anchor))
        inverse, noise_gain = self._invert_pilots()
        self.store_index("inverse_pilots", as_real(inverse))
        self.store_index("pilot_noise_gain", noise_gain)

    def _require_own_bins(self) -> None:
        heard = np.isin(np.arange(len(self.places.in_use)), self.places.sources)
        require(
            bool(heard.all()) or self.places.shared_with is None,
            f"least squares cannot part pilots from {self.places.shared_with} in the same bins: "
            "use csi=lmmse or csi=iterative, or pilots=comb on OFDM",
        )


class SplineEstimator(PilotEstimator):
    """Least squares at the pilots, and a cubic spline between and beyond them.

    It runs over the carriers of each block that has two pilots or more, and then over time to the
    other blocks. It uses the pilots that have a DFT bin to themselves.

    Args:
        boundary: ``not-a-knot``, or ``periodic`` to wrap around a band without guard carriers.

    The other arguments are those of `LMMSEEstimator`.
    """

    def __init__(
        self,
        waveform: Waveform,
        channel: Channel,
        pilots: PilotPattern,
        index_rule: IndexRule = "auto",
        *,
        boundary: Literal["not-a-knot", "periodic"] = "not-a-knot",
        tx_antennas: int = 1,
        shared_channel: bool = False,
    ) -> None:
        super().__init__(
            waveform,
            channel,
            pilots,
            index_rule,
            tx_antennas=tx_antennas,
            shared_channel=shared_channel,
        )
        require_choice("boundary", boundary, ("not-a-knot", "periodic"))
        require(
            boundary != "periodic" or len(band_bins(waveform)) == waveform.size,
            "boundary=periodic needs waveform.guard=0",
        )
        self._require_own_bins()
        require(
            waveform.is_unitary or bool(self.places.in_use.all()),
            f"csi=spline would run on through the bins that {waveform.title} leaves nearly empty, "
            "and misstate its error: use csi=ls or lmmse",
        )
        self.spline = Spline(waveform, channel, self.places, boundary == "periodic")
        self.noise_gain = float(self.spline.noise_gains.sum())
        self.bias = self.spline.bias
        self._weigh_noise(self.spline.noise_gains)
        if self.bias > POOR_START * self.channel_power:
            warn(
                "too few pilots for a spline: even without noise, its error has "
                f"{self.bias / self.channel_power:.0%} of the channel's power. Expect an error "
                "floor; use more pilots, or csi=lmmse"
            )

    def interpolate(self, at_pilots: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        return self.spline(at_pilots), self.noise_gain * noise_var + self.bias


class LMMSEEstimator(PilotEstimator):
    """The linear estimate of least error from the pilots, given the covariance of the taps.

    $$ ĥ = R_{hp} (R_{pp} + σ^2 I)^{−1} ĥ_p $$

    On OFDM with the same pilot carriers in every block, each block is estimated by itself. ĥₚ
    holds its least-squares estimates, once the pilots' code is found, and σ² includes the power
    that the channel's motion moves between the carriers.

    With any other pilots, the frame is estimated as a whole, over time and frequency, with the
    data that reach the pilots as further noise.

    Args:
        waveform: that of the link.
        channel: the model that serves as the prior. Its draws are never seen.
        pilots: those of the link.
        index_rule: how the code of `PilotCodes` is found.

            - ``known``: it is given, as the OPC-IM paper assumes.
            - ``correlation``: the largest |Σ c·y|, which fails in a selective channel.
            - ``glrt``: the code that leaves the most energy within the channel's lags. For one code
              a block, and a channel no longer than half the number of an antenna's pilots.
            - ``anchor``: every code starts with +1. Estimate from those pilots and pick the codes,
              then estimate from all pilots and pick again. For no more taps than codes.
            - ``auto``: ``glrt`` for one code a block, else ``anchor``.
        tx_antennas: those of the link.
        shared_channel: whether all users of the link see one channel.
    """

    prior = "channel"
    whole_frame: IterativeEstimator | None

    def __init__(
        self,
        waveform: Waveform,
        channel: Channel,
        pilots: PilotPattern,
        index_rule: IndexRule = "auto",
        *,
        tx_antennas: int = 1,
        shared_channel: bool = False,
    ) -> None:
        super().__init__(
            waveform,
            channel,
            pilots,
            index_rule,
            tx_antennas=tx_antennas,
            shared_channel=shared_channel,
        )
        places = self.places
        if waveform.per_bin and places.is_comb:
            variances = 1 / places.powers[0]
            variances /= variances.mean()
            self.wiener = Wiener(
                waveform, channel, places.carriers[0], places.sources[0], variances
            )
            self.whole_frame = None
        else:
            require_unchanged_interpolation(self)
            self.whole_frame = IterativeEstimator(
                waveform, channel, pilots, 0, tx_antennas=tx_antennas, shared_channel=shared_channel
            )
            self.footprint = self.whole_frame.footprint

    def estimate(self, arrival: Arrival, layout: Layout) -> ChannelEstimate:
        if self.whole_frame is None:
            return super().estimate(arrival, layout)
        return self.whole_frame.estimate(arrival, layout)

    def check(self, layout: Layout) -> None:
        self.sent_pilots.check(layout)

    def interpolate(self, at_pilots: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        return self.wiener(at_pilots, noise_var)
