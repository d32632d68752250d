"""From a link to the arrays of a data set, one piece of frames at a time."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice
from torchlink._core.precision import strict_float32
from torchlink._core.seeds import global_seed
from torchlink.datasets.constants import layout_constants
from torchlink.datasets.fields import FIELDS, Frames
from torchlink.datasets.tap_modes import find_basis
from torchlink.layout import Layout
from torchlink.link import Draw, Link
from torchlink.receivers import Arrival, Receiver
from torchlink.simulation.errors import ErrorMeter

TRIAL_FRAMES = 64
TRIAL_VALUES = 2**20  # in the channels of the trial frames
CHANNEL_FIELDS = ("frequency_response", "taps", "tap_modes")

Arrays = dict[str, Tensor]


class Recorder:
    """Gives the frames that a meter counts as named arrays.

    Args:
        link: in evaluation mode.
        fields: some of `FIELDS`. By default all that the link has, with the taps in one form.

    Attributes:
        example: the fields of one frame.
        advance: by how many samples the received stream starts before the frame does.
    """

    @torch.no_grad()
    @strict_float32()
    def __init__(self, link: Link, fields: Sequence[str] | None = None) -> None:
        require(not isinstance(fields, str), f"fields={fields}: give a list of names")
        require(fields is None or len(fields) > 0, "fields is empty: leave it out to get all")
        for name in fields or ():
            require_choice("fields", name, FIELDS)
            require(
                link.sync is None or name not in CHANNEL_FIELDS,
                f"fields has {name}, but behind sync=preamble the frames have a delay and a "
                "frequency offset that the drawn channel lacks: leave it out, or use sync=perfect",
            )
        if link.tracker is not None:  # It belongs to the receiver, whose input is recorded.
            link = link.with_parts(tracker=None)
        self.link = link
        self._drawn: tuple[tuple[int, int], Draw] | None = None
        with global_seed("check", device=link.anchor.device):
            frames = min(TRIAL_FRAMES, max(1, TRIAL_VALUES // link.channel_footprint))
            trial = link.draw(frames, "check")
        self.advance = trial.channel.advance if link.sync is None else link.sync.advance
        self._lags = trial.channel.lags
        self._basis = None
        if fields is None or "tap_modes" in fields:
            self._basis = find_basis(trial.channel)
        self.fields = list(dict.fromkeys(fields or self._default_fields()))
        require(
            self._basis is not None or "tap_modes" not in self.fields,
            "fields has tap_modes, but these taps stand still, or change too fast: list taps",
        )
        self._listener = None
        if "received_samples" in self.fields:
            # The interleaver's default depends on the receiver, and must not change with it.
            interleave = link.layout.interleave
            self._listener = link.with_parts(receiver=_Listener(), interleave=interleave)
        first = self._record(trial[:1], 1.0, ("check",))
        self.example = {name: values[0] for name, values in first.items()}

    @torch.no_grad()
    @strict_float32()
    def piece(self, meter: ErrorMeter, index: int) -> Arrays:
        """The fields of ``meter.piece`` frames, from frame ``index * meter.piece`` on.

        Always whole pieces are made, under the seeds that a measurement gives them. So a frame
        does not depend on which others are asked for.
        """
        first = index * meter.piece
        batch, start = divmod(first, meter.batch)
        if self._drawn is None or self._drawn[0] != (meter.seed, batch):
            with global_seed(meter.seed, "draw", batch, device=self.link.anchor.device):
                self._drawn = (meter.seed, batch), meter.draw(batch)
        draw = self._drawn[1][start : start + meter.piece]
        arrays = self._record(draw, meter.noise_var, (meter.seed, "count", first))
        for name, values in arrays.items():
            require(
                values.shape[1:] == self.example[name].shape and draw.channel.lags == self._lags,
                "the channel's taps have another shape or other lags in each draw, and a data set "
                "has one: pad them with zeros",
            )
            if values.is_complex() and not values.sum().isfinite():
                raise FloatingPointError(
                    f"NaN or Inf in the {name} at snr_db={meter.snr_db:g}, after {first} frames"
                )
        return arrays

    @functools.cached_property
    @torch.no_grad()
    @strict_float32()
    def constants(self) -> Arrays:
        """The arrays that all frames share."""
        constants = {"lags": torch.tensor(self._lags, device=self.link.anchor.device)}
        if self._basis is not None:
            constants["time_basis"] = self._basis.T.clone()
        with global_seed("check", device=self.link.anchor.device):
            return constants | layout_constants(self.link.layout)

    @property
    def frame_bytes(self) -> int:
        return sum(each.numel() * each.element_size() for each in self.example.values())

    def _default_fields(self) -> list[str]:
        left_out = {"tap_modes" if self._basis is None else "taps"}
        if self.link.framing.code is None:
            left_out.add("channel_bits")
        if self.link.precoder is None:
            left_out.add("precoder")
        if self.link.sync is not None:
            left_out.update(CHANNEL_FIELDS)
        return [name for name in FIELDS if name not in left_out]

    def _record(self, draw: Draw, noise_var: float, seed: tuple[int | str, ...]) -> Arrays:
        seeded = functools.partial(global_seed, *seed, device=self.link.anchor.device)
        frames = Frames(self.link, self._listener, draw, noise_var, self._basis, seeded)
        return {name: getattr(frames, name) for name in self.fields}


class _Listener(Receiver):
    """Asks for the samples, and finds nothing in them."""

    needs_samples = True

    def forward(self, arrival: Arrival, layout: Layout) -> Tensor:
        raise NotImplementedError("a listener detects nothing")

    def footprint(self, arrival: Arrival, layout: Layout) -> int:
        return 1
