"""How a link is trained."""

import contextlib
import fnmatch
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice, require_range, suggest
from torchlink._core.seeds import global_seed, seeded_generator
from torchlink._core.tensors import widened
from torchlink._core.tracing import has_values
from torchlink._released.moved import names_moved_from
from torchlink.channels import Varied
from torchlink.link import Draw, Link
from torchlink.link.audit import check_power
from torchlink.training.buffers import undisturbed
from torchlink.training.constraints import Constraint, constraints_of
from torchlink.training.losses import Loss, named_losses
from torchlink.training.memory import drawn_bytes, kept_for_backward, require_room
from torchlink.weights import plain_name

PROBE_FRAMES = 2  # batch normalisation needs more than one


@dataclass(frozen=True)
class Recipe:
    """How to train, on frames that are drawn afresh on the device at every step.

    Args:
        loss: weights by loss. A loss is ``cross_entropy``, ``decoded``, ``mse``, ``nmse``,
            ``log_cross_entropy``, ``union_bound``, ``capacity``, ``papr``, ``aclr``, ``backoff``,
            ``saturation_snr``, or any callable of a link, a draw and the noise variances. One
            callable may also stand alone.
        snr_db: the range ``[low, high]`` in dB, from which each frame's SNR is drawn evenly.
        ebn0_db: such a range of Eb/N0, in place of ``snr_db``.
        steps: of the optimiser.
        frames: in one step, on each device.
        learning_rate: that of the first step.
        clip_norm: the limit on the norm of the gradient.
        validations: how often the loss is validated, and the best weights so far are kept.
        validation_frames: in the fixed validation set, rounded up to batches of ``frames``.
        vary: settings of the channel that each frame draws, as `Varied` takes them.
        optimiser: called with the parameters and ``lr=learning_rate``; by default Adam.
        schedule: called with the optimiser, and stepped after each step; by default cosine decay.
            A ``ReduceLROnPlateau`` is stepped at each validation.
        frozen: parts or parameters that stay as they are, such as ``mapper`` or ``*.bias``.
        mixed_precision: autocast for networks. The built-in layers keep float32.
        constraints: limits by quantity, such as ``{"aclr_db": {"min": 30}}``. A quantity is
            ``aclr_db``, ``evm_db``, ``output_backoff_db``, ``papr_db``, one of the first five
            losses, or a callable like a loss. It takes ``min``, ``max`` and ``margin``, which is
            how far inside the limit training aims: 0.05 for a name that ends in ``_db``, and
            otherwise 1% of the limit.
        saturation_snr_db: a range of the amplifier's saturation power over the noise, in place of
            ``snr_db``. More back-off then means more noise, so that any loss weighs it.

    Method args:
        link: the link in training.
        frames: how many to draw.
        draw: a batch of frames, as `Link.draw` gives it.
        noise_var: linear, for each of its frames: ``[frames]``.
        seed: numbers or words that name the random stream.
        batch: the number of a batch of the validation set.
    """

    loss: Mapping[Any, float] | Loss = field(default_factory=lambda: {"cross_entropy": 1.0})
    snr_db: Sequence[float] = (10.0, 20.0)
    ebn0_db: Sequence[float] | None = None
    steps: int = 400
    frames: int = 16
    learning_rate: float = 0.03
    clip_norm: float = 1.0
    validations: int = 10
    validation_frames: int = 64
    vary: Mapping[str, Any] | None = None
    optimiser: Callable[..., Any] | None = None
    schedule: Callable[..., Any] | None = None
    frozen: Sequence[str] = ()
    mixed_precision: Literal["bf16", "fp16"] | None = None
    constraints: Mapping[Any, Mapping[str, float | None]] | None = None
    saturation_snr_db: Sequence[float] | None = None

    def __post_init__(self) -> None:
        require(bool(self._terms()), "loss has no weight but 0: set loss.cross_entropy=1")
        require_choice("mixed_precision", self.mixed_precision or "bf16", ("bf16", "fp16"))
        require(not isinstance(self.frozen, str), f"frozen={self.frozen}: give a list of names")
        require(
            self.ebn0_db is None or self.saturation_snr_db is None,
            "saturation_snr_db and ebn0_db both set the noise: make one of them null",
        )
        for name in ("snr_db", "ebn0_db", "saturation_snr_db"):
            ends = getattr(self, name)
            require(
                ends is None or (len(ends) == 2 and -300 <= ends[0] <= ends[1] <= 300),
                f"{name}={ends} must be [low, high]",
            )
        for name in ("steps", "frames", "validations", "validation_frames"):
            require_range(name, getattr(self, name), 1, 10**9)
        require_range("learning_rate", self.learning_rate, 1e-12, 1e6)
        require_range("clip_norm", self.clip_norm, 1e-12, 1e12)
        self._constraints()

    def sample(self, link: Link, frames: int, *seed: int | str) -> tuple[Draw, Tensor]:
        """A batch of frames, and the noise variance of each, ``[frames]``.

        Under ``saturation_snr_db`` that is the noise without a back-off, which a step then adds.
        """
        like = link.anchor
        low, high = self.saturation_snr_db or self.ebn0_db or self.snr_db
        generator = seeded_generator(*seed, "snr", device=like.device)
        uniform = torch.rand(frames, dtype=like.dtype, device=like.device, generator=generator)
        unit = link.energy_per_bit if self.ebn0_db else 1.0
        return link.draw(frames, *seed), unit * 10 ** (-(low + (high - low) * uniform) / 10)

    def snr_range(self, link: Link) -> tuple[float, float]:
        """The lowest and the highest SNR that its frames have, in dB."""
        if self.saturation_snr_db:
            with torch.no_grad():
                shift = -10 * math.log10(_saturation_power(link))
            return self.saturation_snr_db[0] + shift, self.saturation_snr_db[1] + shift
        if not self.ebn0_db:
            return float(self.snr_db[0]), float(self.snr_db[1])
        shift = -10 * math.log10(link.energy_per_bit)
        return self.ebn0_db[0] + shift, self.ebn0_db[1] + shift

    def objective(self, link: Link, draw: Draw, noise_var: Tensor) -> Tensor:
        """The weighted sum of the losses."""
        terms = []
        for loss, weight in self._terms():
            value = loss(link, draw, noise_var)
            terms.append(weight * _one_number(f"the loss {getattr(loss, '__name__', loss)}", value))
        return torch.stack(terms).sum()

    def varied(self, link: Link) -> Link:
        """The link that training sees. It has the parameters of ``link``."""
        if not self.vary:
            return link
        try:
            return link.with_parts(channel=Varied(link.channel, **self.vary))
        except ValueError as error:
            raise ValueError(f"train.vary: {error}") from error

    @contextlib.contextmanager
    def freezing(self, link: Link) -> Iterator[None]:
        """Keep the gradient from the ``frozen`` parameters for a while."""
        parameters = {plain_name(name): each for name, each in link.named_parameters()}
        held = []
        for pattern in self.frozen:
            pattern = plain_name(pattern)
            names = fnmatch.filter(parameters, pattern) + fnmatch.filter(parameters, f"{pattern}.*")
            require(
                bool(names), f"train.frozen={pattern} is unknown: {suggest(pattern, parameters)}"
            )
            held += [parameters[name] for name in names if parameters[name].requires_grad]
        try:
            for parameter in held:
                parameter.requires_grad_(False)
            yield
        finally:
            for parameter in held:
                parameter.requires_grad_(True)

    @property
    def validation_batches(self) -> range:
        """The numbers of the batches that make up the validation set."""
        return range(-(-self.validation_frames // self.frames))

    def validation_loss(self, link: Link, seed: int, batch: int) -> Tensor:
        """The loss on one batch of the fixed validation set."""
        return self.loss_on(link, seed, "validate", batch)

    def loss_on(self, link: Link, *seed: int | str) -> Tensor:
        """The loss on the batch of this name, which also seeds what users' layers draw."""
        with self._batch(link, self.frames, *seed) as batch:
            return self.objective(link, *batch)

    def check(self, link: Link) -> None:
        """Refuse a link that has nothing to train, or whose step cannot fit into memory.

        A parameter that the loss cannot move is refused too.
        """
        parameters = {name: value for name, value in link.named_parameters() if value.requires_grad}
        require(
            bool(parameters),
            "nothing to train: use detector=unrolled, spreading=learned, mapper.trainable=true "
            "or slm.trainable=true",
        )
        require(
            self.mixed_precision != "fp16" or not any(p.is_complex() for p in parameters.values()),
            "train.mixed_precision=fp16 cannot scale the gradients of complex weights: use bf16",
        )
        with undisturbed(link), global_seed("check", device=link.anchor.device):
            check_power(link)
            if unreached := self._unreached(link, parameters):
                advice = self._advice(link, unreached, len(unreached) < len(parameters))
                name = plain_name(next(iter(unreached)))
                raise ValueError(f"train.loss does not depend on {name}: {advice}")
            self._check_constraints(link, parameters)
            self._check_memory(link)

    def _check_constraints(self, link: Link, parameters: Mapping[str, Tensor]) -> None:
        for constraint in self._constraints():
            with self._batch(link, min(self.frames, PROBE_FRAMES), "check") as batch:
                value = constraint.quantity(link, *batch)
            require(
                len(_without_gradient(value, parameters)) < len(parameters),
                f"train.constraints.{constraint.name} depends on no trained parameter: train a "
                "part that changes it, or leave out the constraint",
            )

    def _unreached(self, link: Link, parameters: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Those of the parameters that get no gradient."""
        return _without_gradient(self._trial(link, min(self.frames, PROBE_FRAMES)), parameters)

    def _advice(self, link: Link, unreached: dict[str, Tensor], others_train: bool) -> str:
        """A built-in loss is recommended only if it does reach the parameters."""
        for name in named_losses():
            with contextlib.suppress(ValueError):  # this loss is not defined for the link
                if not replace(self, loss={name: 1.0})._unreached(link, unreached):
                    return f"add a loss that does, train.loss.{name}=1"
        advice = "no built-in loss does, so add your own as +train.loss.MODULE.FUNCTION=1"
        code = link.framing.code
        if code is not None and set(code.parameters()) & set(unreached.values()):
            advice = (
                f"{advice}: it can compare draw.bits with link.framing.decode(link.llr(draw, "
                "noise_var)), if decode returns probabilities. Or write message_llr in a subclass "
                "of SoftDecoder, and set train.loss.decoded=1"
            )
        if others_train:
            names = ",".join([*self.frozen, *map(plain_name, unreached)])
            advice = f"{advice}. Or train the rest alone, with train.frozen=[{names}]"
        return advice

    def _trial(self, link: Link, frames: int) -> Tensor:
        """A number that depends on all that a step does."""
        try:
            with self._batch(link, frames, "check") as batch:
                return sum(self._quantities(link, *batch).values(), self.objective(link, *batch))
        except ValueError as error:
            if frames > 1 or "more than 1 value per channel" not in str(error):
                raise
            raise ValueError("batch normalisation needs train.frames=2 or more") from error

    def _check_memory(self, link: Link) -> None:
        """Judge by what further frames add, since autograd also holds weights and tables."""
        if self.frames <= 2 * PROBE_FRAMES or not has_values(link.anchor):
            return
        few, more = (
            kept_for_backward(functools.partial(self._trial, link, frames))
            for frames in (PROBE_FRAMES, 2 * PROBE_FRAMES)
        )
        kept = max(0, more - few) // PROBE_FRAMES
        if self.mixed_precision:
            kept //= 2
        require_room("train.frames", self.frames, kept + drawn_bytes(link), link.anchor.device)

    def _terms(self) -> list[tuple[Loss, float]]:
        known: dict[Any, Any] = named_losses()
        weights = {self.loss: 1.0} if callable(self.loss) else self.loss
        for name in weights:
            if not callable(name):
                require_choice("loss", name, known)
        return [(known.get(name, name), weight) for name, weight in weights.items() if weight]

    def _constraints(self) -> list[Constraint]:
        return constraints_of(self.constraints)

    def _quantities(self, link: Link, draw: Draw, noise_var: Tensor) -> dict[str, Tensor]:
        """The value of each quantity that has a limit."""
        functions = {each.name: each.quantity for each in self._constraints()}
        return {
            name: _one_number(f"the constraint {name}", function(link, draw, noise_var))
            for name, function in functions.items()
        }

    def _loss_and_quantities(
        self, link: Link, *seed: int | str
    ) -> tuple[Tensor, dict[str, Tensor]]:
        with self._batch(link, self.frames, *seed) as batch:
            return self.objective(link, *batch), self._quantities(link, *batch)

    @contextlib.contextmanager
    def _batch(self, link: Link, frames: int, *seed: int | str) -> Iterator[tuple[Draw, Tensor]]:
        """The frames and noise variances of this name, with the link seeded and calibrated."""
        with global_seed(*seed, device=link.anchor.device):
            draw, noise_var = self.sample(link, frames, *seed)
            with _calibrated(link, draw):
                if self.saturation_snr_db:
                    noise_var = noise_var * _saturation_power(link)
                yield draw, noise_var


def _saturation_power(link: Link) -> Tensor:
    """That of all amplifiers together, in the units of the noise variance."""
    point = link.transmitter.operating_point()
    if point is None:
        raise ValueError(
            "train.saturation_snr_db needs an amplifier: use frontend=radio frontend.aclr_db=30"
        )
    return link.layout.sample_power * 10 ** (point.levels.saturation_db / 10)


def _calibrated(link: Link, draw: Draw) -> contextlib.AbstractContextManager[None]:
    """A step calibrates the amplifier itself. A validation takes the levels that results report."""
    if link.training:
        return link.transmitter.calibrated_on(draw.bits)
    return contextlib.nullcontext()


def _one_number(source: str, value: Any) -> Tensor:
    require(
        isinstance(value, Tensor) and value.ndim == 0 and not value.is_complex(),
        f"{source} must return a tensor of one number, and a real one",
    )
    return widened(value)


def _without_gradient(value: Tensor, parameters: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Those of the parameters on which the value does not depend."""
    if not value.requires_grad:
        return dict(parameters)
    gradients = torch.autograd.grad(value, list(parameters.values()), allow_unused=True)
    found = zip(parameters.items(), gradients, strict=True)
    return {name: parameter for (name, parameter), gradient in found if gradient is None}


__getattr__ = names_moved_from(__name__)
