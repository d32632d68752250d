"""Channel estimation from comb pilots, with detection of the codes that they may carry."""

from abc import abstractmethod
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torchlink._bits import bit_llrs, hard_bits
from torchlink._checks import require, require_choice
from torchlink._tensors import Layer, abs2, from_pairs, pairs, product, take
from torchlink.channels import Channel, Realisation
from torchlink.channels.checks import tap_covariance
from torchlink.channels.realisation import lag_phases
from torchlink.layout import Layout
from torchlink.receivers.estimation.base import CSI, ChannelEstimate, require_one_channel
from torchlink.receivers.estimation.prior import mean_leakage
from torchlink.transforms.hadamard import fwht
from torchlink.waveforms import Pilots, Waveform
from torchlink.waveforms.ofdm import add_guard, remove_guard

IndexRule = Literal["auto", "known", "correlation", "glrt", "anchor"]
CERTAIN = 1e4  # the LLR of a bit that the receiver is told


class PilotEstimator(CSI):
    """Estimates each block's response from its pilots, once their code is found.

    The arguments are those of `LMMSEEstimator`.
    """

    reads_pilots = True
    lag_space: Tensor
    _fixed = ("index_rule", "pilots")

    def __init__(
        self, waveform: Waveform, channel: Channel, pilots: Pilots, index_rule: IndexRule = "auto"
    ) -> None:
        super().__init__()
        require(
            isinstance(pilots, Pilots),
            "csi=spline and csi=lmmse need pilots=comb, opc or sopc: use csi=iterative",
        )
        require_choice("index_rule", index_rule, get_args(IndexRule))
        require(pilots.bits > 0 or index_rule in ("auto", "known"), "index_rule needs pilot codes")
        self.pilots, self.size = pilots, waveform.size
        codes, lags = pilots.count // pilots.code_length, channel.lags(waveform.grid)
        if index_rule == "auto":
            index_rule = "known" if not pilots.bits else "glrt" if codes == 1 else "anchor"
        self.index_rule = index_rule
        self.assume(channel, waveform.grid)
        self.leakage = mean_leakage(channel, waveform.grid)
        # A subclass with a forward of its own may look at the truth.
        own_forward = type(self).forward is not PilotEstimator.forward
        self.needs_truth = own_forward or (index_rule == "known" and pilots.bits > 0)
        if index_rule == "glrt":
            require(codes == 1, "index_rule=glrt needs one code a block (pilots=opc): use anchor")
            _require_taps("glrt", len(lags), pilots.count // 2, "half the number of pilots")
            phases = _carrier_phases(waveform, lags)[:, pilots.carriers]
            self.store_index("lag_space", _pairs(np.linalg.qr(phases.T)[0].T.conj(), self))
        if index_rule == "anchor":
            _require_taps("anchor", len(lags), codes, "the number of subblocks")
            self.from_anchors = Wiener(waveform, channel, pilots.carriers[:: pilots.code_length])
            self.from_all = Wiener(waveform, channel, pilots.carriers)

    def check(self, layout: Layout) -> None:
        require_one_channel(layout, "spline" if isinstance(self, SplineEstimator) else "lmmse")

    @abstractmethod
    def interpolate(self, at_pilots: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """The response on all carriers, from its noisy samples.

        Args:
            at_pilots: least-squares estimates, complex ``[..., blocks, pilots]``.
            noise_var: their variance, ``[..., 1, 1]``.

        Returns:
            The response ``[..., blocks, carriers]``, and its mean squared error ``[..., 1, 1]``.
        """

    def forward(
        self, received: Tensor, truth: Realisation, noise_var: Tensor, index_bits: Tensor
    ) -> ChannelEstimate:
        observed = take(remove_guard(received, self.pilots.size), self.pilots.positions)
        noise_var = noise_var + self.leakage
        llr = self._index_llr(observed, noise_var, index_bits)
        response, error = self.interpolate(self._least_squares(observed, llr), noise_var)
        channel = Realisation(add_guard(response, self.size).unsqueeze(-3))
        return ChannelEstimate(channel, (error + self.leakage)[..., 0, 0], llr)

    def _least_squares(self, observed: Tensor, llr: Tensor) -> Tensor:
        return observed * self.pilots.values(hard_bits(llr)).conj()

    def _index_llr(self, raw: Tensor, noise_var: Tensor, index_bits: Tensor) -> Tensor:
        if self.index_rule == "known":
            return (2 * index_bits - 1) * CERTAIN
        observed = self.pilots.descramble(raw)
        if self.index_rule == "correlation":
            return _code_llr(abs2(self._correlate(observed)), noise_var)
        if self.index_rule == "glrt":
            projections = fwht(observed.unsqueeze(-2) * from_pairs(self.lag_space))
            return _code_llr(abs2(projections).sum(-2, keepdim=True) * self.pilots.count, noise_var)
        anchors = observed[..., :: self.pilots.code_length]
        first = self._coherent_llr(observed, self.from_anchors(anchors, noise_var)[0], noise_var)
        response, _ = self.from_all(self._least_squares(raw, first), noise_var)
        return self._coherent_llr(observed, response, noise_var)

    def _coherent_llr(self, observed: Tensor, response: Tensor, noise_var: Tensor) -> Tensor:
        matched = (observed * take(response, self.pilots.positions).conj()).real
        return _code_llr(2 * self.pilots.code_length**0.5 * self._correlate(matched), noise_var)

    def _correlate(self, values: Tensor) -> Tensor:
        """With every code, in every subblock: ``[..., subblocks, codes]``."""
        return fwht(values.unflatten(-1, (-1, self.pilots.code_length)))


class SplineEstimator(PilotEstimator):
    """Least squares at the pilots, and a cubic spline between and beyond them.

    Args:
        boundary: ``not-a-knot``, or ``periodic`` to wrap around a band without guard carriers.

    The other arguments are those of `LMMSEEstimator`.
    """

    weights: Tensor

    def __init__(
        self,
        waveform: Waveform,
        channel: Channel,
        pilots: Pilots,
        index_rule: IndexRule = "auto",
        *,
        boundary: Literal["not-a-knot", "periodic"] = "not-a-knot",
    ) -> None:
        from scipy.interpolate import CubicSpline

        super().__init__(waveform, channel, pilots, index_rule)
        require_choice("boundary", boundary, ("not-a-knot", "periodic"))
        require(pilots.count >= 2, "a spline needs two pilots or more: lower pilots.spacing")
        knots, values = pilots.carriers, np.eye(pilots.count)
        if boundary == "periodic":
            require(pilots.size == waveform.size, "boundary=periodic needs waveform.guard=0")
            knots, values = np.append(knots, knots[0] + pilots.size), np.vstack([values, values[0]])
        weights = CubicSpline(knots, values, bc_type=boundary)(np.arange(pilots.size)).T
        prior = _prior(waveform, channel)
        self.noise_gain = float(np.sum(weights**2) / pilots.size)
        self.bias = float(
            np.sum(abs(prior[:, pilots.carriers] @ weights - prior) ** 2) / pilots.size
        )
        self.store_index("weights", torch.from_numpy(weights).to(self.anchor))

    def interpolate(self, at_pilots: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        real, imag = (product(part, self.weights) for part in (at_pilots.real, at_pilots.imag))
        response = torch.complex(real, imag)
        return response, self.noise_gain * noise_var + self.bias


class LMMSEEstimator(PilotEstimator):
    """For comb pilots: the linear estimate of least error, given the covariance of the taps.

    $$ ĥ = R_{hp} (R_{pp} + σ^2 I)^{−1} ĥ_p $$

    Here ĥₚ holds a block's least-squares estimates at its pilots, once their code is found. σ²
    includes the power that the channel's motion moves between the carriers.

    Args:
        waveform: the link's `OFDM`.
        channel: the model that serves as the prior. Its draws are never seen.
        pilots: the link's `Pilots` or `PilotCodes`.
        index_rule: how the code of `PilotCodes` is found.

            - ``known``: it is given, as the OPC-IM paper assumes.
            - ``correlation``: the largest |Σ c·y|, which fails in a selective channel.
            - ``glrt``: the code that leaves the most energy within the channel's lags. For one code
              a block, and a channel no longer than half the number of pilots.
            - ``anchor``: every code starts with +1. Estimate from those pilots and pick the codes,
              then estimate from all pilots and pick again. For no more taps than codes.
            - ``auto``: ``glrt`` for one code a block, else ``anchor``.
    """

    prior = "channel"

    def __init__(
        self, waveform: Waveform, channel: Channel, pilots: Pilots, index_rule: IndexRule = "auto"
    ) -> None:
        super().__init__(waveform, channel, pilots, index_rule)
        self.wiener = Wiener(waveform, channel, pilots.carriers)

    def interpolate(self, at_pilots: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        return self.wiener(at_pilots, noise_var)


class Wiener(Layer):
    """LMMSE interpolation from some carriers to all, in a basis that needs no inverse."""

    analysis: Tensor
    synthesis: Tensor
    strengths: Tensor

    def __init__(self, waveform: Waveform, channel: Channel, carriers: np.ndarray) -> None:
        super().__init__()
        prior = _prior(waveform, channel)
        left, strengths, right = np.linalg.svd(prior[:, carriers], full_matrices=False)
        synthesis = left.conj().T @ prior
        self.unseen = max(0.0, np.sum(abs(prior) ** 2) - np.sum(abs(synthesis) ** 2)) / len(prior.T)
        self.store_index("analysis", _pairs(right.conj().T, self))
        self.store_index("synthesis", _pairs(synthesis, self))
        self.store_index("strengths", torch.from_numpy(strengths).to(self.anchor))

    def forward(self, observed: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        synthesis = from_pairs(self.synthesis)
        shrink = (self.strengths.square() + noise_var).reciprocal()
        response = (observed @ from_pairs(self.analysis) * (self.strengths * shrink)) @ synthesis
        error = (noise_var * shrink * abs2(synthesis).mean(-1)).sum(-1, keepdim=True)
        return response, error + self.unseen


def _prior(waveform: Waveform, channel: Channel) -> np.ndarray:
    """P ``[rank, carriers]``: the response is distributed as w·P for white w."""
    powers, vectors = np.linalg.eigh(tap_covariance(channel, waveform.grid))
    kept = powers > 1e-10 * powers.max()
    taps = (vectors[:, kept] * np.sqrt(powers[kept])).T
    return taps @ _carrier_phases(waveform, channel.lags(waveform.grid))


def _carrier_phases(waveform: Waveform, lags: range) -> np.ndarray:
    return remove_guard(torch.from_numpy(lag_phases(lags, waveform.size)), waveform.symbols).numpy()


def _pairs(array: np.ndarray, layer: Layer) -> Tensor:
    return pairs(torch.from_numpy(np.ascontiguousarray(array))).to(layer.anchor)


def _code_llr(scores: Tensor, noise_var: Tensor) -> Tensor:
    llr = torch.stack(bit_llrs(scores.movedim(-1, 0), max_log=True), -1)
    return llr.flatten(-2) / noise_var


def _require_taps(rule: str, taps: int, most: int, reason: str) -> None:
    require(
        taps <= most,
        f"index_rule={rule} can take {most} taps ({reason}) and the channel has {taps}: "
        "use a larger waveform.size or a shorter channel",
    )
