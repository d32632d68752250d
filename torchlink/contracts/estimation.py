"""The rules of channel estimators. Each is tried on the frames of a link."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlink._core.checks import require, warn
from torchlink._core.settings import is_untrained
from torchlink._core.tensors import Layer, abs2, as_real
from torchlink.channels import TDL, Channel, Realisation
from torchlink.contracts.rules import Contract, require_close
from torchlink.layout import Layout
from torchlink.link import Draw, Link
from torchlink.link.radio_checks import estimate_is_comparable
from torchlink.mapping import QAM
from torchlink.receivers import Arrival, ChannelEstimate, ChannelEstimator, Receiver
from torchlink.receivers.estimation.calling import (
    check_estimate,
    estimate_with,
    predates_antennas,
)
from torchlink.receivers.model import operator_of
from torchlink.receivers.receiver import Truth
from torchlink.waveforms import OFDM, PilotPattern, Pilots, Waveform

FRAMES = 32


class Trial(Layer):
    """An estimator, and a link whose frames it is given."""

    def __init__(self, estimator: ChannelEstimator, link: Link) -> None:
        super().__init__()
        self.estimator = estimator
        self.link = link

    def arrival(self, draw: Draw, noise_var: Tensor | float) -> Arrival:
        arrival = self.link.arrival(draw, noise_var)
        return arrival if self.estimator.needs_truth else replace(arrival, truth=None)

    def estimate(self, arrival: Arrival) -> ChannelEstimate:
        return estimate_with(self.estimator, arrival, self.link.layout)

    def through_both(self, noise_var: float) -> tuple[Tensor, Tensor, Tensor]:
        """The bins in use after the true and after the estimated channel, and the stated error."""
        layout = self.link.layout
        draw = self.link.draw(FRAMES, "contract")
        estimate = self.estimate(self.arrival(draw, noise_var))
        symbols = self.link.transmitter.prepare(draw.bits).symbols
        used = layout.data_mask | layout.pilot_mask
        true, estimated = (
            operator_of(layout, channel).arrive(symbols)[..., used]
            for channel in (self.link.effective_channel(draw), estimate.channel)
        )
        return true, estimated, torch.as_tensor(estimate.error_var)


def shapes(trial: Trial) -> None:
    """estimate gives a channel for each frame, user and pair of antennas, or check refuses them"""
    link = trial.link
    trial.estimator.check(link.layout)
    draw = link.draw(5, "contract")
    for noise_var in (0.1, link.anchor.new_full((5,), 0.1)):
        arrival = link.arrival(draw, noise_var)
        check_estimate(trial.estimate(arrival), arrival, link.layout)


def no_truth(trial: Trial) -> None:
    """it does not look at arrival.truth, unless it sets needs_truth = True"""
    if trial.estimator.needs_truth:
        return
    draw = trial.link.draw(2, "contract")
    index_bits = trial.link.transmitter.prepare(draw.bits).index_bits
    results = []
    for truth in (None, Truth(trial.link.effective_channel(draw), index_bits)):
        torch.default_generator.manual_seed(0)
        results.append(_values(trial.estimate(replace(trial.arrival(draw, 0.1), truth=truth))))
    require_close(results[0], results[1])


def frames_apart(trial: Trial) -> None:
    """a frame's estimate depends on that frame alone, and on its own noise variance"""
    trial = trial.double()
    draw = trial.link.draw(3, "contract")
    noise_var = trial.anchor.new_tensor([0.3, 0.1, 0.03])
    arrival = trial.arrival(draw[:1], noise_var[0])
    alone, again = (trial.estimate(arrival) for _ in range(2))
    if not torch.equal(_values(alone), _values(again)):
        return  # it draws random numbers
    among = trial.estimate(trial.arrival(draw, noise_var))
    require_close(among.channel.frequency_response()[:1], alone.channel.frequency_response(), 1e-2)
    first, only = (torch.as_tensor(each.error_var).flatten()[0] for each in (among, alone))
    require_close(first, only, 1e-2)


def finite(trial: Trial) -> None:
    """the estimate is finite from −20 to 80 dB, and error_var is never negative"""
    draw = trial.link.draw(4, "contract")
    for noise_var in (100.0, 1e-8):
        estimate = trial.estimate(trial.arrival(draw, noise_var))
        require(bool(_values(estimate).isfinite().all()), f"not at noise_var={noise_var}")
        lowest = float(torch.as_tensor(estimate.error_var).min())
        require(lowest >= 0, f"error_var falls to {lowest:.2g}")


def scale(trial: Trial) -> None:
    """at 25 dB the estimate follows the channel, with its amplitude and its phase"""
    if is_untrained(trial.estimator) or not estimate_is_comparable(trial.link):
        return
    true, estimated, _ = trial.through_both(10**-2.5)
    true_power = float(abs2(true).mean())
    power = float(abs2(estimated).mean())
    cross = complex((estimated * true.conj()).mean())
    require(
        cross.real > 0.3 * math.sqrt(true_power * power),
        "the two hardly correlate: look for a conjugate, a sign, or axes out of order",
    )
    if trial.estimator.needs_truth:
        return  # it may model knowledge that is out of date
    turn = math.degrees(math.atan2(cross.imag, cross.real))
    require(abs(turn) < 10, f"it is turned by {turn:.0f}°")
    # The first is 1 for an unbiased estimate, and the second for one of least error.
    gain = abs(cross) / true_power
    require(gain < 1.15 and power / abs(cross) > 1 / 1.15, f"it is {gain:.2f} times the channel")


def error_variance(trial: Trial) -> None:
    """at 10 and 20 dB, the noise plus error_var is within 3 dB of the noise plus the true error"""
    if trial.estimator.needs_truth or is_untrained(trial.estimator):
        return
    if not estimate_is_comparable(trial.link):
        return
    for snr_db in (10, 20):
        noise_var = 10 ** (-snr_db / 10)
        true, estimated, stated = trial.through_both(noise_var)
        error = float(abs2(true - estimated).mean())
        error_var = float(stated.double().mean())
        found = f"at {snr_db} dB error_var is {error_var:.2g}, and the error {error:.2g}"
        is_close = 0.5 < (noise_var + error_var) / (noise_var + error) < 2
        if not is_close and error_var == 0:
            warn(f"{type(trial.estimator).__name__} makes the LLRs overconfident: {found}")
            return
        require(is_close, found)


def gradients(trial: Trial) -> None:
    """the estimate has a finite gradient in its parameters and in what was received"""
    arrival = trial.arrival(trial.link.draw(2, "contract"), 0.1)
    bins = arrival.bins.detach().clone().requires_grad_()
    parameters = [each for each in trial.estimator.parameters() if each.requires_grad]
    with torch.enable_grad():
        values = _values(trial.estimate(replace(arrival, bins=bins)))
        if not values.requires_grad and not parameters:
            return  # it need not be differentiable, as long as nothing is to be trained through it
        require(values.requires_grad, "the result is cut off from both")
        found = torch.autograd.grad(values.sigmoid().sum(), [bins, *parameters], allow_unused=True)
    reached = [each for each in found[1:] if each is not None]
    require(bool(reached) or not parameters, "the result is cut off from the parameters")
    is_finite = all(bool(each.isfinite().all()) for each in found if each is not None)
    require(is_finite, "the gradient holds NaN or Inf")


def trials_of(estimator: ChannelEstimator) -> Iterator[tuple[str, Trial]]:
    """The estimator on the parts that it was built from, and with antennas if it takes them.

    What it was not built from is the default OFDM, TDL and comb.
    """
    estimator = copy.deepcopy(estimator)
    arguments = estimator._arguments or {}
    waveform = _first(Waveform, arguments) or OFDM()
    channel = _first(Channel, arguments) or TDL()
    pilots = _first(PilotPattern, arguments)
    if pilots is None and not estimator.needs_truth and waveform.per_bin:
        pilots = Pilots(waveform)
    tx = arguments.get("tx_antennas", 1)
    rx = arguments.get("rx_antennas", 1)
    shared = arguments.get("shared_channel", False)

    def trial(tx: int, rx: int) -> Trial:
        antennas = {"tx_antennas": tx, "rx_antennas": rx, "shared_channel": shared}
        link = Link(QAM(), waveform, channel, pilots=pilots, receiver=_Idle(), **antennas)
        return Trial(estimator, link)

    name = type(estimator).__name__
    yield name, trial(tx, rx)
    if predates_antennas(estimator) or "rx_antennas" in arguments:
        return
    # Unequal numbers show axes that have been swapped.
    for wider_tx, wider_rx in ((tx, 2), (arguments.get("tx_antennas", 2), 3)):
        try:
            wider = trial(wider_tx, wider_rx)
            estimator.check(wider.link.layout)
        except ValueError:
            continue
        yield f"{name} with tx_antennas={wider_tx} and rx_antennas={wider_rx}", wider


class _Idle(Receiver):
    """Lets a link be built before the estimator is known to work."""

    needs_truth = True

    def forward(self, arrival: Arrival, layout: Layout) -> Tensor:
        batch = layout.antennas.with_antenna_axis(arrival.bins).shape[:-3]
        return self.anchor.new_zeros(*batch, layout.channel_bits)


def _first(kind: type, arguments: dict[str, Any]) -> Any:
    for value in arguments.values():
        for each in value if isinstance(value, tuple) else [value]:
            if isinstance(each, kind):
                return each
    return None


def _values(estimate: ChannelEstimate) -> Tensor:
    """All its numbers in one real vector."""
    terms = as_real(estimate.channel.terms + 0j).flatten()
    return torch.cat([terms, torch.as_tensor(estimate.error_var).to(terms).flatten()])


def _exercise(trial: Trial) -> Tensor:
    link = trial.link
    draw = link._draw(link.random_bits(2), None, None)
    channel: Realisation = trial.estimate(trial.arrival(draw, 0.1)).channel
    return channel.terms


ESTIMATION = Contract(
    (shapes, no_truth, frames_apart, finite, scale, error_variance, gradients), _exercise
)
