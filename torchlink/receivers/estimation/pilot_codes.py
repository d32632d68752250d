"""Finding the codes of pilots that carry bits, before the channel is known."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchlink._core.bits import bit_llrs, hard_bits
from torchlink._core.checks import require
from torchlink._core.tensors import Layer, abs2, as_complex, take
from torchlink.channels import Channel
from torchlink.receivers.estimation.expansion import as_real_table
from torchlink.receivers.estimation.interpolation import Wiener, tap_responses
from torchlink.receivers.estimation.sent_pilots import SentPilots
from torchlink.transforms.hadamard import fwht
from torchlink.waveforms import Pilots

IndexRule = Literal["auto", "known", "correlation", "glrt", "anchor"]
CERTAIN = 1e4  # the LLR of a bit that the receiver is told


class CodeDetector(Layer):
    """Scores each code of each subblock and transmit antenna, over all receive antennas.

    Args:
        sent: pilots that carry bits.
        channel: the model that serves as the prior.
        rule: as ``index_rule`` of `LMMSEEstimator`.

    Method args:
        observed: the pilots' bins, complex ``[..., rx, blocks, pilots]``.
        noise_var: ``[..., 1, 1]``.
    """

    sent: SentPilots
    pattern: Pilots
    places: Tensor
    tap_space: Tensor

    def __init__(self, sent: SentPilots, channel: Channel, rule: IndexRule) -> None:
        super().__init__()
        pattern = sent.pattern
        waveform = sent.waveform
        if not isinstance(pattern, Pilots):
            raise ValueError(
                f"the bits of {type(pattern).__name__} are no Hadamard codes on a comb: use "
                "pilots=opc or sopc, or an estimator of your own that sets reads_pilots"
            )
        vars(self).update(sent=sent, pattern=pattern)
        self.layers = sent.antennas.tx
        self.subblocks = pattern.count // pattern.code_length
        self.code_length = pattern.code_length // self.layers
        if rule == "auto":
            rule = "glrt" if self.subblocks == 1 else "anchor"
        self.rule = rule
        lags = channel.lags(waveform.grid)
        carriers = pattern.carriers
        layer = np.arange(pattern.count) % self.layers
        self.store_index("places", torch.from_numpy(layer * pattern.size + carriers))
        if rule == "glrt":
            require(
                self.subblocks == 1,
                "index_rule=glrt needs one code a block (pilots=opc): use anchor",
            )
            _require_taps(rule, len(lags), self.code_length // 2, "half of an antenna's pilots")
            # The layers' combs are shifts of each other, so their taps span the same space.
            responses = tap_responses(waveform, lags)[:, carriers[layer == 0]]
            self.store_index(
                "tap_space", as_real_table(np.linalg.qr(responses.T)[0].T.conj(), self)
            )
        if rule == "anchor":
            _require_taps(rule, len(lags), self.subblocks, "the number of subblocks")
            anchors = np.arange(pattern.count) % pattern.code_length < self.layers
            self.from_anchors = Wiener(waveform, channel, carriers[anchors], layer[anchors])
            self.from_all = Wiener(waveform, channel, carriers, layer)

    def forward(self, observed: Tensor, noise_var: Tensor, true_bits: Tensor | None) -> Tensor:
        """The LLRs of the pilots' bits, ``[..., blocks, bits]``."""
        if self.rule == "known":
            if true_bits is None:
                raise ValueError("index_rule=known needs the true bits: use auto on a recording")
            return (2 * true_bits - 1) * CERTAIN
        coded = self.pattern.descramble(observed)
        if self.rule == "correlation":
            return _code_llr(abs2(fwht(self._by_code(coded))), noise_var)
        if self.rule == "glrt":
            projections = fwht(self._by_code(coded) * as_complex(self.tap_space))
            return _code_llr(abs2(projections).sum(-2, keepdim=True) * self.code_length, noise_var)
        anchors = coded.unflatten(-1, (self.subblocks, -1))[..., : self.layers].flatten(-2)
        response, _ = self.from_anchors(anchors, noise_var.unsqueeze(-3))
        first_llr = self._coherent_llr(coded, response, noise_var)
        at_pilots = self.least_squares(observed, first_llr)
        response, _ = self.from_all(at_pilots, noise_var.unsqueeze(-3))
        return self._coherent_llr(coded, response, noise_var)

    def least_squares(self, observed: Tensor, llr: Tensor) -> Tensor:
        """The channel at the pilots, if their bits are those that ``llr`` favours."""
        bits = hard_bits(llr)
        if self.layers == 1:
            pilots = self.pattern.values(bits)
        else:
            pilots = take(self.sent.layers(bits), self.places) * self.layers**-0.5
        return observed * pilots.conj().unsqueeze(-3)

    def _coherent_llr(self, coded: Tensor, response: Tensor, noise_var: Tensor) -> Tensor:
        matched = (coded * take(response, self.places).conj()).real
        return _code_llr(2 * self.code_length**0.5 * fwht(self._by_code(matched)), noise_var)

    def _by_code(self, values: Tensor) -> Tensor:
        """``[..., pilots]`` as ``[..., layers, subblocks, code_length]``."""
        by_layer = values.unflatten(-1, (-1, self.layers)).mT.flatten(-2)
        return by_layer.unflatten(-1, (self.layers, self.subblocks, -1))


def _code_llr(scores: Tensor, noise_var: Tensor) -> Tensor:
    """From ``[..., rx, blocks, layers, subblocks, codes]`` to ``[..., blocks, bits]``."""
    combined = scores.squeeze(-5) if scores.shape[-5] == 1 else scores.sum(-5)
    llr = torch.stack(bit_llrs(combined.movedim(-1, 0), max_log=True), -1)
    return llr.flatten(-3) / noise_var


def _require_taps(rule: str, taps: int, most: int, reason: str) -> None:
    require(
        taps <= most,
        f"index_rule={rule} can take {most} taps ({reason}) and the channel has {taps}: "
        "use a larger waveform.size or a shorter channel",
    )
