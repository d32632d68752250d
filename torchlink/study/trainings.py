"""From the ``train`` keys of a curve to its training."""

import copy
import functools
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchlink._core.checks import require, suggest
from torchlink.link import Link
from torchlink.simulation.identity import describe_link
from torchlink.simulation.monte_carlo import Row
from torchlink.simulation.workers import Workers
from torchlink.study.catalogue import Config
from torchlink.study.identity import identity_of, with_former_methods
from torchlink.study.instantiate import call, checked, locate, parameters_of
from torchlink.study.links import build_link
from torchlink.study.overrides import Variant, flattened
from torchlink.study.plan import Curve
from torchlink.training import Recipe
from torchlink.training.mix import TrainingMix
from torchlink.weights import save_weights

NOT_OF_RECIPE = ("link", "mix", "starts", "seeds", "fine_tune", "loggers", "callbacks")
LOGGERS = {
    "csv": "lightning.pytorch.loggers.CSVLogger",
    "tensorboard": "lightning.pytorch.loggers.TensorBoardLogger",
}


@dataclass
class Training:
    """One curve's training at one seed.

    Attributes:
        link: ends with the trained weights.
        mixes: one for each start; the first is that of ``link``.
        loggers_and_callbacks: makes Lightning's for a folder.
    """

    link: Link
    recipe: Recipe
    seed: int
    identity: dict[str, Any]
    mixes: tuple[TrainingMix, ...] = ()
    loggers_and_callbacks: Callable[[Path], dict[str, Any]] = lambda folder: {}

    def run(self, folder: Path, workers: Workers, report: Callable[[int], None]) -> list[Row]:
        """Leave the best weights in ``folder``, and return the log of the start that gave them."""
        if len(self.mixes) == 1:
            return self._fit(self.mixes[0], folder, workers, report)
        candidates = []
        for index, mix in enumerate(self.mixes):

            def advance(step: int, done: int = index * self.recipe.steps) -> None:
                report((done + step) // len(self.mixes))

            first_rank = mix.rank(mix.validation(self.seed))
            first_weights = copy.deepcopy(mix.link.state_dict())
            log = self._fit(mix, folder / f"start_{index}", workers, advance)
            candidates.append((min(map(mix.rank, log)), mix.link.state_dict(), log))
            # A start that training cannot improve stays as it is.
            candidates.append((first_rank, first_weights, log))
        _, weights, log = min(candidates, key=lambda candidate: candidate[0])
        self.link.load_state_dict(weights)
        if workers.rank == 0:
            save_weights(self.link, folder / "weights.pt")
        return log

    def _fit(
        self, mix: TrainingMix, folder: Path, workers: Workers, report: Callable[[int], None]
    ) -> list[Row]:
        from torchlink.training.lightning_loop import fit

        options = self.loggers_and_callbacks(folder)
        return fit(mix.link, self.recipe, folder, self.seed, workers, report, mix=mix, **options)


def prepare_training(curve: Curve, device: torch.device, repeat: int = 0) -> Training:
    """Built and checked. Each ``repeat`` has a seed of its own, for first weights and frames."""
    values = curve.config["train"]
    overrides = checked("train.link", values["link"] or {}, dict[str, Any])
    known = curve.variant.config
    for key in overrides:
        name = key.partition(".")[0]
        require(name in known, f"train.link.{name} is unknown: {suggest(name, known)}")
    variant = curve.variant.changed(overrides)
    seed = checked("seed", variant.resolved()["seed"], int) + repeat * 1_000_003
    recipe = _recipe(values)
    entries = checked("train.mix", values["mix"], list[dict[str, Any]])
    starts = checked("train.starts", values["starts"], list[dict[str, Any]])

    def built(own: Variant) -> Link:
        if curve.link is not None:
            return copied(curve.link)
        link = build_link(own.resolved() | {"seed": seed}, device)
        return with_former_methods(link, own.pinned).train()

    def copied(link: Link) -> Link:
        return with_former_methods(copy.deepcopy(link), variant.pinned).to(device).train()

    mixes = []
    for start in [dict[str, Any](), *starts]:
        own = variant.changed(start)
        link = built(own)
        others = [own.changed(entry) for entry in entries]
        further = [(built(each), _recipe(each.resolved()["train"])) for each in others]
        mixes.append(TrainingMix(link, recipe, further))
        mixes[-1].check()
        require(
            shapes_of(link) == shapes_of(mixes[0].link),
            f"train.starts has {start}, which changes the layers: change only where they start",
        )
    link = mixes[0].link
    # More seeds or another logger change no weights.
    settings = {key: value for key, value in values.items() if key not in ("seeds", "loggers")}
    if curve.link is None:
        settings["link"] = identity_of(variant.resolved(), device)
    else:
        settings["link"] = describe_link(link, trainable_values=False)
    if repeat:
        settings["repeat"] = repeat
    _loggers_and_callbacks(values, Path())  # A mistake in them shows before any training.
    identity = dict(flattened({"train": settings}))
    extras = functools.partial(_loggers_and_callbacks, values)
    return Training(link, recipe, seed, identity, tuple(mixes), extras)


def shapes_of(link: Link) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in link.state_dict().items()}


def _recipe(values: Config) -> Recipe:
    plain = {key: value for key, value in values.items() if key not in NOT_OF_RECIPE}
    weights = dict(flattened(checked("train.loss", plain.pop("loss"), dict[str, Any])))
    loss: dict[Any, float] = {}
    for name, weight in weights.items():
        function = locate("train.loss", name) if "." in name else name
        loss[function] = checked(f"train.loss.{name}", weight, float)
    vary = checked("train.vary", plain.pop("vary") or {}, dict[str, Any])
    steps = checked("train.steps", plain["steps"], int)
    makers = {
        "optimiser": _maker("train.optimiser", plain.pop("optimiser"), {}),
        "schedule": _maker(
            "train.schedule",
            plain.pop("schedule"),
            dict.fromkeys(("T_max", "total_steps", "total_iters"), steps),
        ),
    }
    vary = {name: each for name, each in vary.items() if each is not None}
    constraints = _constraints(plain.pop("constraints", None))
    recipe = call(
        "train", Recipe, plain, loss=loss, vary=vary or None, constraints=constraints, **makers
    )
    try:
        optimiser = (recipe.optimiser or torch.optim.SGD)([torch.zeros(1)], lr=recipe.learning_rate)
        if recipe.schedule is not None:
            recipe.schedule(optimiser)
    except (TypeError, ValueError) as error:
        raise ValueError(f"train.optimiser or train.schedule cannot be built: {error}") from error
    return recipe


def _constraints(config: Any) -> dict[Any, dict[str, float | None]] | None:
    """A user's function may be one key with dots, or nested as the command line leaves it."""
    by_name: dict[str, dict[str, float | None]] = {}
    for key, value in flattened(checked("train.constraints", config or {}, dict[str, Any])):
        name, _, word = key.rpartition(".")
        if value is not None:
            require(bool(name), f"train.constraints.{key}={value}: set {key}.min or {key}.max")
            by_name.setdefault(name, {})[word] = checked(f"train.constraints.{key}", value, float)
    return {
        locate("train.constraints", name) if "." in name else name: limits
        for name, limits in by_name.items()
    } or None


def _maker(key: str, config: Any, defaults: Config) -> Callable[..., Any] | None:
    """The class of ``config`` with its arguments, and with the ``defaults`` that it takes."""
    values = dict(checked(key, config, dict[str, Any]))
    if (name := values.pop("_target_", None)) is None:
        require(not values, f"{key}.{next(iter(values), '')} is set, but no {key}._target_")
        return None
    require("lr" not in values, f"{key}.lr has no effect: set train.learning_rate")
    target = locate(key, name)
    taken = {name: value for name, value in defaults.items() if name in parameters_of(target)}
    return functools.partial(target, **taken | values)


def _loggers_and_callbacks(values: Config, folder: Path) -> dict[str, list[Any]]:
    """Lightning's loggers, which write into ``folder`` unless told otherwise, and callbacks."""
    loggers = []
    for entry in checked("train.loggers", values["loggers"], list[Any]):
        require(
            entry != "tensorboard" or importlib.util.find_spec("tensorboard") is not None,
            "train.loggers=[tensorboard] needs TensorBoard: pip install tensorboard",
        )
        if isinstance(entry, str):
            entry = {"_target_": LOGGERS.get(entry, entry)}
        loggers.append(_built("train.loggers", entry, {"save_dir": str(folder)}))
    callbacks = checked("train.callbacks", values["callbacks"], list[dict[str, Any]])
    return {
        "loggers": loggers,
        "callbacks": [_built("train.callbacks", each, {}) for each in callbacks],
    }


def _built(key: str, config: Any, defaults: Config) -> Any:
    maker = _maker(key, config, defaults)
    if maker is None:
        raise ValueError(f"{key} has an entry without a _target_")
    try:
        return maker()
    except (TypeError, ImportError) as error:
        raise ValueError(f"{key}: {error}") from error
