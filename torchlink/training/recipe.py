"""How a link is trained."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from torchlink._checks import require, require_choice, require_range
from torchlink._streams import stream
from torchlink.link import Draw, Link
from torchlink.simulation.monte_carlo import Row
from torchlink.simulation.workers import Workers
from torchlink.training.losses import LOSSES


@dataclass(frozen=True)
class Recipe:
    """Adam with cosine decay, on frames drawn afresh on the device at every step.

    Attributes:
        loss: weights of ``cross_entropy``, ``union_bound``, ``capacity`` and ``papr``.
        snr_db, ebn0_db: the range [low, high] from which each frame's ratio is drawn evenly.
            ``ebn0_db``, if given, replaces ``snr_db``.
        frames: in one step, on each device.
        validations: how often the loss is measured on one fixed set of ``validation_frames``.
            Each time a checkpoint is written, and the best weights so far are kept.
        clip_norm: the limit on the norm of the gradient.
    """

    loss: dict[str, float] = field(default_factory=lambda: {"cross_entropy": 1.0})
    snr_db: Sequence[float] = (10.0, 20.0)
    ebn0_db: Sequence[float] | None = None
    steps: int = 400
    frames: int = 16
    learning_rate: float = 0.03
    clip_norm: float = 1.0
    validations: int = 10
    validation_frames: int = 64

    def __post_init__(self) -> None:
        for name in self.loss:
            require_choice("loss", name, LOSSES)
        require(any(self.loss.values()), "loss has no weight but 0: set loss.cross_entropy=1")
        for name, ends in (("snr_db", self.snr_db), ("ebn0_db", self.ebn0_db)):
            require(
                ends is None or (len(ends) == 2 and -200 <= ends[0] <= ends[1] <= 200),
                f"{name}={ends} must be [low, high]",
            )
        for name in ("steps", "frames", "validations", "validation_frames"):
            require_range(name, getattr(self, name), 1, 10**9)
        require_range("learning_rate", self.learning_rate, 1e-12, 1e6)
        require_range("clip_norm", self.clip_norm, 1e-12, 1e12)

    def sample(self, link: Link, frames: int, *seed: int | str) -> tuple[Draw, Tensor]:
        """A batch and its noise variances. No evaluation uses a stream with such a name."""
        like, (low, high) = link.anchor, self.ebn0_db or self.snr_db
        generator = stream(*seed, "snr", device=like.device)
        uniform = torch.rand(frames, dtype=like.dtype, device=like.device, generator=generator)
        unit = link.energy_per_bit if self.ebn0_db else 1.0
        return link.draw(frames, *seed), unit * 10 ** (-(low + (high - low) * uniform) / 10)

    def objective(self, link: Link, draw: Draw, noise_var: Tensor) -> Tensor:
        terms = [w * LOSSES[name](link, draw, noise_var) for name, w in self.loss.items() if w]
        return torch.stack(terms).sum()

    def check(self, link: Link) -> None:
        """Refuse a link with nothing to train, or with a parameter that the loss cannot move."""
        parameters = {name: value for name, value in link.named_parameters() if value.requires_grad}
        require(
            bool(parameters),
            "nothing to train: use detector=unrolled, spreading=learned, mapper.trainable=true "
            "or slm.trainable=true",
        )
        loss = self.objective(link, *self.sample(link, 1, "check"))
        reached: Sequence[Tensor | None] = [None] * len(parameters)
        if loss.requires_grad:
            reached = torch.autograd.grad(loss, list(parameters.values()), allow_unused=True)
        for name, gradient in zip(parameters, reached, strict=True):
            require(
                gradient is not None, f"train.loss does not depend on {name}: add cross_entropy"
            )


def train(
    link: Link,
    recipe: Recipe,
    folder: str | Path,
    *,
    seed: int = 0,
    workers: Workers | None = None,
    report: Callable[[int], None] = lambda step: None,
) -> list[Row]:
    """Train ``link`` in place, leave it at its best weights, and return the log.

    ``folder`` receives ``weights.pt`` (the best so far), ``training.csv`` and ``last.ckpt``, from
    which a second call goes on. ``report`` is told the number of each finished step.
    """
    from torchlink.training.lightning_loop import fit

    recipe.check(link)
    return fit(link, recipe, Path(folder), seed, workers or Workers(link.anchor.device), report)
