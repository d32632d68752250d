"""The training loop, on Lightning."""

import contextlib
import dataclasses
import functools
import logging
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from torch import Tensor
from torch.optim.lr_scheduler import CosineAnnealingLR, ReduceLROnPlateau

from torchlink._core.checks import require, warn
from torchlink._core.signals import HeldSignals
from torchlink.io.disk import newest
from torchlink.link import Link
from torchlink.link.audit import check_power
from torchlink.simulation.monte_carlo import Row
from torchlink.simulation.tables import write_rows
from torchlink.simulation.workers import Workers
from torchlink.training.buffers import undisturbed
from torchlink.training.checkpoints import BetweenValidations, LastCheckpoint
from torchlink.training.lagrangian import Lagrangian, Multiplier
from torchlink.training.memory import blaming_memory_on
from torchlink.training.mix import TrainingMix, column_of
from torchlink.training.ranks import CommonStatistics, mean_over_ranks, trainer_options
from torchlink.training.recipe import Recipe
from torchlink.training.sharing import load_on_all_ranks
from torchlink.weights import plain_name, save_weights


class LinkModule(LightningModule):
    """Draws each batch from the random stream named by the seed, the rank and the step.

    The data loaders only count. So a resumed run sees the batches that it would have seen.
    """

    def __init__(
        self,
        link: Link,
        recipe: Recipe,
        folder: Path,
        seed: int,
        report: Callable[[int], None],
        identity: dict[str, Any] | None = None,
        mix: TrainingMix | None = None,
    ) -> None:
        super().__init__()
        self.mix = mix or TrainingMix(link, recipe)
        self.link = link
        self.recipe = recipe
        self.folder = folder
        self.seed = seed
        self.report = report
        self.identity = identity
        self.period = math.ceil(recipe.steps / recipe.validations)
        self.history: list[Row] = []
        self.training_losses: list[Tensor] = []
        self.validations: list[dict[str, Tensor]] = []
        self.lagrangians = [
            Lagrangian(*member, lambda values: mean_over_ranks(values, self.trainer.world_size))
            for member in self.mix.members
        ]

    def on_train_batch_start(self, *_: Any) -> None:
        """Show a ``ReduceLROnPlateau`` the last validation, unless it has seen that one."""
        schedule = self.lr_schedulers()
        if isinstance(schedule, ReduceLROnPlateau) and schedule.last_epoch < len(self.history):
            schedule.step(self.history[-1]["validation_loss"])
            schedule.last_epoch = len(self.history)

    def training_step(self, *_: Any) -> Tensor:
        self.mix.train(self.link.training)
        turn, member = divmod(self.global_step, len(self.lagrangians))
        stream = self.seed, "train", self.global_rank, self.global_step
        loss, with_constraints = self.lagrangians[member].step(turn, *stream)
        self.training_losses.append(loss.detach())
        return self._finite(with_constraints)

    def validation_step(self, batch: int) -> None:
        self.mix.train(False)
        self.validations.append(self.mix.validate(self.seed, batch))
        self._finite(torch.stack([*self.validations[-1].values()]).sum())

    def on_train_batch_end(self, *_: Any) -> None:
        self.report(self.global_step)

    def on_validation_model_eval(self) -> None:
        # A loss falls when the power rises, so an optimiser finds any way to raise it.
        with undisturbed(self.link):
            check_power(self.link)
        super().on_validation_model_eval()

    def on_validation_epoch_end(self) -> None:
        training = float(torch.stack(self.training_losses).mean())
        figures = {"training_loss": training, **self.mix.summarise(self.validations)}
        is_best = all(self.mix.rank(figures) < self.mix.rank(row) for row in self.history)
        for member, lagrangian in enumerate(self.lagrangians):
            names = [constraint.name for constraint in lagrangian.constraints]
            lagrangian.note_validation({name: figures[column_of(member, name)] for name in names})
        self.history.append({"step": self.global_step, **figures})
        self.log_dict(figures, logger=bool(self.loggers))
        self.training_losses = []
        self.validations = []
        if self.trainer.is_global_zero:
            if is_best:
                save_weights(self.link, self.folder / "weights.pt")
            write_rows(self.folder / "training.csv", self.history)

    def configure_optimizers(self) -> Any:
        recipe = self.recipe
        kind = recipe.optimiser or torch.optim.Adam
        optimiser = kind(self.link.parameters(), lr=recipe.learning_rate)
        cosine = functools.partial(CosineAnnealingLR, T_max=recipe.steps)
        schedule = (recipe.schedule or cosine)(optimiser)
        if isinstance(schedule, ReduceLROnPlateau):
            return [optimiser], [{"scheduler": schedule, "monitor": "validation_loss"}]
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        # Lightning steps a plateau schedule after the checkpoint, and not again when it resumes.
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(
            history=self.history,
            identity=self.identity,
            multipliers=[[*map(dataclasses.asdict, each.multipliers)] for each in self.lagrangians],
            training_losses=self.training_losses,
            workers=self.trainer.world_size,
            stopped_early=self.trainer.should_stop,
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"] = self._own_state(checkpoint["state_dict"])
        self.trainer.should_stop = checkpoint.get("stopped_early", False)
        self.history = checkpoint["history"]
        self.training_losses = checkpoint.get("training_losses", [])
        for each, stored in zip(self.lagrangians, checkpoint.get("multipliers", []), strict=False):
            each.multipliers = [Multiplier(**state) for state in stored]
        workers = self.trainer.world_size
        unfinished = checkpoint["global_step"] < self.recipe.steps
        if unfinished and checkpoint.get("workers", workers) != workers:
            warn(
                f"this training began with workers={checkpoint['workers']} and goes on with "
                f"{workers}, which changes the number of frames in a step"
            )

    def on_train_start(self) -> None:
        self.training_losses = [loss.to(self.device) for loss in self.training_losses]

    def _own_state(self, stored: dict[str, Tensor]) -> dict[str, Tensor]:
        """The stored tensors by their present names, which ``torch.compile`` may have changed."""
        own = self.state_dict()
        names = {plain_name(name): name for name in own}
        state = {names.get(plain_name(name), name): each for name, each in stored.items()}
        for name in own.keys() & state.keys():
            require(
                own[name].is_complex() == state[name].is_complex(),
                f"{self.folder} holds a training that took the complex {name} for real: choose "
                "another folder",
            )
        return state

    def _finite(self, loss: Tensor) -> Tensor:
        if not torch.isfinite(loss):
            raise FloatingPointError(
                f"the loss is NaN or Inf at step {self.global_step}; lower train.learning_rate"
            )
        return loss


class _Steps:
    """The numbers of the steps of the current epoch, which ends at the next validation."""

    def __init__(self, module: LinkModule) -> None:
        self.module = module

    def __iter__(self) -> Iterator[int]:
        start = self.module.global_step
        period = self.module.period
        yield from range(start, min((start // period + 1) * period, self.module.recipe.steps))


def fit(
    link: Link,
    recipe: Recipe,
    folder: Path,
    seed: int,
    workers: Workers,
    report: Callable[[int], None],
    identity: dict[str, Any] | None = None,
    *,
    mix: TrainingMix | None = None,
    loggers: Sequence[Any] = (),
    callbacks: Sequence[Any] = (),
) -> list[Row]:
    """Train, going on from the folder's checkpoint; the caller knows that it is this link's."""
    if workers.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
    module = LinkModule(link, recipe, folder, seed, report, identity, mix)
    module.mix.note_snr_range()
    modes = {layer: layer.training for layer in link.modules()}
    if not link.training:
        link.train()  # Lightning would leave dropout and batch statistics switched off
    steps = _Steps(module)
    last = folder / "last.ckpt"
    validation = recipe.validation_batches
    # Under Slurm, Lightning resumes from any hpc_ckpt_* in its root, so that root is empty.
    with _quiet(), recipe.freezing(link), tempfile.TemporaryDirectory() as root:
        signals = HeldSignals()
        trainer = Trainer(
            default_root_dir=root,
            max_epochs=math.ceil(recipe.steps / module.period),
            precision=_precision(link, recipe),
            gradient_clip_val=recipe.clip_norm,
            callbacks=[
                *([CommonStatistics()] if workers.processes > 1 else []),
                *callbacks,
                BetweenValidations(last, workers, signals),
                LastCheckpoint(
                    folder, "last", save_on_train_epoch_end=True, enable_version_counter=False
                ),
            ],
            logger=list(loggers) or False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            **trainer_options(workers),
        )
        resume = workers.share(newest(last) if last.exists() else None)
        try:
            with signals.holding(), blaming_memory_on("train.frames", recipe.frames):
                trainer.fit(module, steps, validation, ckpt_path=resume, weights_only=True)
        except SystemExit as error:
            if isinstance(error.__context__, KeyboardInterrupt):  # Lightning's answer to Ctrl-C
                raise KeyboardInterrupt from None
            raise
        finally:
            for layer, mode in modes.items():
                layer.training = mode
    load_on_all_ranks(link.to(workers.device), folder / "weights.pt", workers)
    module.mix.note_snr_range()  # the best weights may be in a file that does not state it
    return module.history


def _precision(link: Link, recipe: Recipe) -> Any:
    if link.anchor.dtype == torch.float64:
        return "64-true"
    return {None: "32-true", "bf16": "bf16-mixed", "fp16": "16-mixed"}[recipe.mixed_precision]


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's advice is about data loaders and loggers, which this loop does not have."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
