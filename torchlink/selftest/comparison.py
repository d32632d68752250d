"""One link on the device under test, beside what it should give."""

import copy
import time
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torchlink._core.precision import strict_float32
from torchlink.link import Draw, Link
from torchlink.receivers import CDMAMP, MAMP
from torchlink.selftest.links import MainLink
from torchlink.simulation.api import simulate_ber
from torchlink.simulation.errors import ErrorMeter
from torchlink.simulation.meter import Row, Stop
from torchlink.simulation.monte_carlo import measure
from torchlink.simulation.pieces import PieceCounter
from torchlink.simulation.theory import closed_form_ber
from torchlink.simulation.workers import Workers

FRAMES = 8  # that the CPU works out in float64
PRECISION = 0.02  # of a BER that is held against its closed form
DIFFERING_BITS = 5e-3  # of a frame; more than rounding flips at the thresholds
SOFT_ITERATIONS = 6  # after many more, a gradient is mostly amplified rounding
TIMED_SECONDS = 0.15


@dataclass(frozen=True)
class Bench:
    """The device under test, and how it is to work."""

    device: torch.device
    dtype: torch.dtype
    seed: int
    max_piece_frames: int | None

    def against_closed_form(self, link: Link, main: MainLink) -> Row:
        """This also tests the device's random numbers."""
        exact = closed_form_ber(link, main.snr_db)
        [row] = simulate_ber(
            link.to(self.device, self.dtype),
            snr_db=[main.snr_db],
            precision=PRECISION,
            max_frames=2**17,
            seed=self.seed,
            max_piece_frames=self.max_piece_frames,
        )
        # The whole width of the interval is four standard errors.
        agrees = abs(row["ber"] - exact) <= row["ber_high"] - row["ber_low"]
        return {
            "ber": row["ber"],
            "exact_ber": exact,
            "frames_per_s": round(row["frames"] / row["seconds"]),
            "verdict": "ok" if agrees else "the BER is not the closed form's",
        }

    @strict_float32()
    def against_cpu(self, link: Link, main: MainLink) -> Row:
        """Both get the same frames. The device gets copies of them, too, that fill a whole piece,
        since libraries choose other kernels for large batches."""
        reference = copy.deepcopy(link).double()
        noise_var = 10 ** (-main.snr_db / 10)
        draw = reference.draw(FRAMES, self.seed, "selftest")
        tested = copy.deepcopy(link).to(self.device, self.dtype)
        moved = Draw(*(self._moved(each) for each in (draw.bits, draw.channel, draw.noise)))
        llr, gradient = _soft(reference, draw, noise_var)
        own_llr, own_gradient = _soft(tested, moved, noise_var)
        meter = ErrorMeter(tested, main.snr_db, self.seed)
        piece = PieceCounter(meter, meter.batch, self.max_piece_frames).part
        copies = torch.arange(max(piece, FRAMES), device=self.device) % FRAMES
        with torch.no_grad():
            bits = self._moved(reference.decide(draw, noise_var))
            parts = (tested.decide(moved[part], noise_var) for part in copies.split(piece))
            differing = (torch.cat(list(parts)) - bits[copies]).abs().mean(-1)
        errors = {
            "llr_error": _typical(_relative(own_llr, llr)),
            "gradient_error": _typical(_relative(own_gradient, gradient)),
            "differing_bits": _typical(differing.view(-1, FRAMES).amax(0)),
        }
        limits = dict.fromkeys(errors, main.tolerance) | {"differing_bits": DIFFERING_BITS}
        beyond = [name for name, error in errors.items() if not error <= limits[name]]
        speeds = {"frames_per_s": self._speed(tested, main.snr_db)}
        if self.device.type != "cpu":
            speeds["cpu_frames_per_s"] = self._speed(link.to(self.dtype), main.snr_db)
        verdict = ", ".join(f"{name} is over {limits[name]:g}" for name in beyond)
        return errors | speeds | {"verdict": verdict or "ok"}

    def _moved(self, value: Any) -> Any:
        """A tensor, or a realisation with all of its tensors, on the device."""
        if isinstance(value, Tensor):
            dtype = self.dtype.to_complex() if value.is_complex() else self.dtype
            return value.to(self.device, dtype)
        if isinstance(value, tuple):
            return tuple(map(self._moved, value))
        if hasattr(value, "terms"):
            value = copy.copy(value)
            vars(value).update({name: self._moved(each) for name, each in vars(value).items()})
        return value

    def _speed(self, link: Link, snr_db: float) -> int:
        """Frames a second, with the drawing and the counting."""
        meter = ErrorMeter(link, snr_db, self.seed)
        workers = Workers(link.anchor.device)
        frames = meter.piece * workers.threads
        while True:
            start = time.perf_counter()
            measure(meter, Stop(0, frames), workers, max_piece_frames=self.max_piece_frames)
            if (seconds := time.perf_counter() - start) > TIMED_SECONDS:
                return round(frames / seconds)
            frames *= 4


def _soft(link: Link, draw: Draw, noise_var: float) -> tuple[Tensor, Tensor]:
    """The LLRs, and the gradient of their cross-entropy in the noise: a row for each frame."""
    noise = draw.noise.clone().requires_grad_()
    if isinstance(link.detector, CDMAMP | MAMP) and not [*link.detector.parameters()]:
        link = link.with_parts(detector=type(link.detector)(SOFT_ITERATIONS))
    with torch.enable_grad():
        llr = link.llr(Draw(draw.bits, draw.channel, noise), noise_var)
        loss = binary_cross_entropy_with_logits(llr, link.encode(draw.bits))
    return llr.detach().cpu(), torch.autograd.grad(loss, noise)[0].flatten(1).cpu()


def _relative(values: Tensor, reference: Tensor) -> Tensor:
    return (values - reference).norm(dim=-1) / reference.norm(dim=-1).clamp(min=1e-300)


def _typical(by_frame: Tensor) -> float:
    """The third largest: in a frame that an iteration fails on, rounding decides. NaN counts."""
    return float(by_frame.sort().values[-3] + 0 * by_frame.sum())
