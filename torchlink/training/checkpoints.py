"""When and how a training is saved."""

import io
import time
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchlink._core.signals import HeldSignals
from torchlink.io.disk import write_atomically
from torchlink.simulation.workers import Workers

CHECKPOINT_SECONDS = 60.0  # of training that a kill without warning can undo


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own writer goes through the temporary folder, and may copy from there."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_atomically(Path(path), buffer.getvalue())


class LastCheckpoint(ModelCheckpoint):
    """Remembers no path, so that the folder can move, and a copy never touches the original."""

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass


class BetweenValidations(Callback):
    """Checkpoints between the validations too: now and then, and before a signal takes effect."""

    def __init__(self, path: Path, workers: Workers, signals: HeldSignals) -> None:
        self.path = path
        self.workers = workers
        self.signals = signals
        self.saved_at = time.monotonic()

    def on_train_start(self, *_: Any) -> None:
        # Lightning's own handler would talk to the other ranks in the middle of a step.
        self.signals.renew()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if trainer.global_step % module.period == 0 or trainer.global_step == module.recipe.steps:
            return  # A validation follows, and then a checkpoint.
        signalled = bool(self.signals.pending)
        if self.workers.share(signalled or time.monotonic() - self.saved_at > CHECKPOINT_SECONDS):
            trainer.save_checkpoint(self.path, weights_only=False)
            self.saved_at = time.monotonic()
        if signalled:
            self.signals.release()

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        self.signals.release()  # The checkpoint has just been written.
