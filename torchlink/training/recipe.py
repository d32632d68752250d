"""How a link is trained."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchlink._checks import require, require_choice, require_range
from torchlink._moved import names_moved_from
from torchlink._settings import is_built_in
from torchlink._streams import global_seed, stream
from torchlink.audit import check_power
from torchlink.link import Draw, Link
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
                ends is None or (len(ends) == 2 and -300 <= ends[0] <= ends[1] <= 300),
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

    @property
    def validation_batches(self) -> range:
        return range(-(-self.validation_frames // self.frames))

    def validation_loss(self, link: Link, seed: int, batch: int) -> Tensor:
        """On one batch of the fixed validation set."""
        return self.loss_on(link, seed, "validate", batch)

    def loss_on(self, link: Link, *seed: int | str) -> Tensor:
        """On the batch of this name, which also seeds what users' layers draw."""
        with global_seed(*seed, device=link.anchor.device):
            return self.objective(link, *self.sample(link, self.frames, *seed))

    def check(self, link: Link) -> None:
        """Refuse a link with nothing to train, or with a parameter that the loss cannot move."""
        parameters = {name: value for name, value in link.named_parameters() if value.requires_grad}
        require(
            bool(parameters),
            "nothing to train: use detector=unrolled, spreading=learned, mapper.trainable=true "
            "or slm.trainable=true",
        )
        with undisturbed(link), global_seed("check", device=link.anchor.device):
            check_power(link)
            loss = self.objective(link, *self.sample(link, min(self.frames, 2), "check"))
            reached: Sequence[Tensor | None] = [None] * len(parameters)
            if loss.requires_grad:
                reached = torch.autograd.grad(loss, list(parameters.values()), allow_unused=True)
        for name, gradient in zip(parameters, reached, strict=True):
            require(
                gradient is not None, f"train.loss does not depend on {name}: add cross_entropy"
            )


@contextlib.contextmanager
def undisturbed(link: Link) -> Iterator[None]:
    """Undo what a trial run in training mode does to running statistics."""
    saved = [
        (buffer, buffer.clone())
        for layer in link.modules()
        if not is_built_in(layer)
        for buffer in layer.buffers(recurse=False)
    ]
    try:
        yield
    finally:
        for buffer, values in saved:
            buffer.data.copy_(values)


__getattr__ = names_moved_from(__name__)
