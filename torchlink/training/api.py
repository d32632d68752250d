"""Training a link from Python."""

import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from torchlink._core.checks import require
from torchlink._core.tensors import evaluating
from torchlink._released.ep import as_formerly_described, keep_former_schedule
from torchlink._released.pretrained import keep_former_weights, without_described_marks
from torchlink.io.disk import newest
from torchlink.link import Link
from torchlink.link.audit import as_link
from torchlink.simulation.identity import describe, describe_link, first_difference
from torchlink.simulation.monte_carlo import Row
from torchlink.simulation.workers import Workers
from torchlink.training.mix import Mix, TrainingMix, with_recipes
from torchlink.training.recipe import Recipe
from torchlink.weights import plain_name


def train(
    link: Link,
    recipe: Recipe,
    folder: str | Path,
    *,
    seed: int = 0,
    workers: Workers | None = None,
    report: Callable[[int], None] = lambda step: None,
    mix: Mix = (),
    loggers: Sequence[Any] = (),
    callbacks: Sequence[Any] = (),
) -> list[Row]:
    """Train ``link`` in place, leave it at its best weights, and return the log.

    The best weights have the lowest validation loss among those that meet the recipe's
    ``constraints``. If none do, they are those that come closest, and there is a warning.

    Args:
        link: with the parameters to train.
        recipe: the loss, the frames and the optimiser.
        folder: receives ``weights.pt`` (the best so far), ``training.csv`` and ``last.ckpt``.
            A second call goes on from there; one with another link, recipe or seed is refused.
        seed: of the frames, and of whatever the link's layers draw, such as dropout.
        workers: the processes that share the work; by default this one.
        report: is told the number of each finished step.
        mix: further links, each alone or with a recipe, that take the steps in turn with ``link``.
            Their parameters are replaced by its own, so they must have the same trainable parts.
        loggers: Lightning's. At each validation they get ``training_loss``, ``validation_loss``
            and ``validation_ber``, and each constrained quantity.
        callbacks: Lightning's, which can monitor the same.

    Returns:
        The rows of ``training.csv``, one for each validation.
    """
    from torchlink.training.lightning_loop import fit

    link = as_link(link)
    training_mix = TrainingMix(link, recipe, mix)
    training_mix.check()
    folder = Path(folder)
    workers = workers or Workers(link.anchor.device)
    settings = describe_link(link, trainable_values=False) | dict(describe("recipe", recipe))
    for index, (other, own) in enumerate(with_recipes(mix)):
        settings |= {
            f"mix.{index}.{k}": v for k, v in describe_link(other, trainable_values=False).items()
        }
        settings |= dict(describe(f"mix.{index}.recipe", own))
    identity = json.loads(json.dumps(settings | {"seed": seed}))
    if (folder / "last.ckpt").exists():
        stored = _read_checkpoint(folder / "last.ckpt")
        former = without_described_marks(as_formerly_described(identity))
        if former != identity and _plain_keys(stored["identity"] or former) == _plain_keys(former):
            identity = former
            for each in (link, *(other for other, _ in with_recipes(mix))):
                keep_former_schedule(each)
                keep_former_weights(each)
        if stored.get("identity") is None:
            change = _signs_of_change(stored, link, recipe, seed)
        else:
            change = first_difference(_plain_keys(stored["identity"]), _plain_keys(identity))
        require(
            change is None,
            f"{folder} holds a training with {change}: choose another folder, or delete that one",
        )
    log = fit(
        link,
        recipe,
        folder,
        seed,
        workers,
        report,
        identity,
        mix=training_mix,
        loggers=loggers,
        callbacks=callbacks,
    )
    if workers.rank == 0:
        training_mix.warn_of_missed_limits(seed)
    return log


def _plain_keys(identity: dict[str, Any]) -> dict[str, Any]:
    return {plain_name(key): value for key, value in identity.items()}


def _read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        stored = torch.load(newest(path), map_location="cpu", weights_only=True)
        return {"identity": None, **stored, "history": stored["history"]}
    except Exception as error:  # torch.load raises a dozen types on foreign files
        raise ValueError(f"{path}: damaged, or not torchlink's; choose another folder") from error


@torch.no_grad()
def _signs_of_change(stored: dict[str, Any], link: Link, recipe: Recipe, seed: int) -> str | None:
    """For a checkpoint that does not describe its link: its last validation must repeat."""
    [schedule] = stored["lr_schedulers"]
    old = {"steps": schedule["T_max"], "learning_rate": schedule["base_lrs"][0]}
    if change := first_difference(old, {name: getattr(recipe, name) for name in old}):
        return change
    if not stored["history"] or stored["history"][-1]["step"] != stored["global_step"]:
        return "the settings of a command, which has yet to finish it"
    state = {name.removeprefix("link."): value for name, value in stored["state_dict"].items()}
    own = {name: value.clone() for name, value in link.state_dict().items()}
    if {k: v.shape for k, v in state.items()} != {k: v.shape for k, v in own.items()}:
        return "other layers"
    try:
        link.load_state_dict(state)
        with evaluating(link):
            losses = [
                recipe.validation_loss(link, seed, batch) for batch in recipe.validation_batches
            ]
    finally:
        link.load_state_dict(own)
    loss = float(torch.stack(losses).mean())
    if math.isclose(loss, stored["history"][-1]["validation_loss"], rel_tol=0.01):
        return None
    return "another link, loss, SNR or seed"
