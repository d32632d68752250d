"""The links that one set of weights is trained on."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlink._core.checks import require, warn
from torchlink._core.tensors import evaluating
from torchlink.link import Link
from torchlink.link.audit import as_link
from torchlink.simulation.statistics import Row
from torchlink.training.buffers import share_buffers
from torchlink.training.constraints import Constraint
from torchlink.training.recipe import Recipe
from torchlink.weights import note_trained_snr

Mix = Sequence[Link | tuple[Link, Recipe]]


class TrainingMix:
    """Takes its links in turn, one for each step, and validates on all of them.

    Args:
        link: the first link, whose parameters are trained.
        recipe: how they are trained.
        mix: further links with parameters of the same names, which are replaced by the first's.
            With a recipe of its own, a link has its own loss, limits, SNR, frames and ``vary``.
    """

    def __init__(self, link: Link, recipe: Recipe, mix: Mix = ()) -> None:
        self.link = link
        self.recipe = recipe
        self.members = [(recipe.varied(link), recipe)]
        self._others = [other for other, _ in with_recipes(mix)]
        for other, own_recipe in with_recipes(mix):
            share_parameters(link, other.to(link.anchor))
            own_recipe = own_recipe or recipe
            self.members.append((own_recipe.varied(other), own_recipe))

    def note_snr_range(self) -> None:
        """Let the trained layers remember the SNRs, so that a measurement beyond them warns."""
        lows, highs = zip(*(recipe.snr_range(link) for link, recipe in self.members), strict=True)
        with self.recipe.freezing(self.link):
            note_trained_snr(self.link, (min(lows), max(highs)))

    def check(self) -> None:
        with self.recipe.freezing(self.link):
            for link, recipe in self.members:
                recipe.check(link)
        # The trial steps may have shown further buffers to be running statistics.
        for other in self._others:
            share_parameters(self.link, other)

    def train(self, mode: bool) -> None:
        """Follow the first link into training or evaluation."""
        for link, _ in self.members:
            if link.training != mode:
                link.train(mode)

    def validate(self, seed: int, batch: int) -> dict[str, Tensor]:
        """The columns of the log on one batch of each link's fixed validation set."""
        figures = []
        quantities = {}
        for index, (link, recipe) in enumerate(self.members):
            loss = recipe.validation_loss(link, seed, batch)
            with recipe._batch(link, recipe.frames, seed, "validate", batch) as (draw, noise_var):
                wrong = (link.decide(draw, noise_var) - draw.bits).abs().mean()
                for name, value in recipe._quantities(link, draw, noise_var).items():
                    quantities[column_of(index, name)] = value
            figures.append(torch.stack([loss, wrong.to(loss.dtype)]))
        loss, wrong = torch.stack(figures).mean(0)
        return {"validation_loss": loss, "validation_ber": wrong, **quantities}

    def summarise(self, batches: Sequence[dict[str, Tensor]]) -> Row:
        """The means over the results of `validate`, and whether they meet the limits."""
        row: Row = {
            name: float(torch.stack([batch[name] for batch in batches]).mean())
            for name in batches[0]
        }
        if self._constraints():
            row["limits_met"] = int(not self._missed(row))
        return row

    @torch.no_grad()
    def validation(self, seed: int) -> Row:
        """What a validation of the present weights would log."""
        with evaluating(self.link):
            self.train(False)
            batches = [self.validate(seed, batch) for batch in self.recipe.validation_batches]
        return self.summarise(batches)

    def rank(self, row: Row) -> tuple[float, float]:
        """Sorts validations, best first: by how far they miss the limits, and then by the loss."""
        shortfall = sum(each.violation(row[column]) for column, each in self._missed(row))
        return shortfall, row["validation_loss"]

    def warn_of_missed_limits(self, seed: int, name: str = "this training") -> None:
        """Say so if the present weights miss a limit on the validation frames."""
        if not self._constraints():
            return
        row = self.validation(seed)
        for column, constraint in self._missed(row):
            warn(
                f"{name} misses its limit: {column} is {row[column]:.5g} at best, and should be "
                f"{constraint}. Raise train.steps, or relax train.constraints"
            )

    def _constraints(self) -> list[tuple[str, Constraint]]:
        """Those of all links, each with its column in the log."""
        return [
            (column_of(index, constraint.name), constraint)
            for index, (_, recipe) in enumerate(self.members)
            for constraint in recipe._constraints()
        ]

    def _missed(self, row: Row) -> list[tuple[str, Constraint]]:
        return [
            (column, each)
            for column, each in self._constraints()
            if each.violation(row[column]) > 0
        ]


def column_of(member: int, quantity: str) -> str:
    """The log's name for a constrained quantity of the first link, or of a further one."""
    if member == 0:
        return quantity
    return f"mix.{member - 1}.{quantity}"


def with_recipes(mix: Mix) -> list[tuple[Link, Recipe | None]]:
    """Each link of the mix, with its own recipe if it has one."""
    entries = [each if isinstance(each, tuple) else (each, None) for each in mix]
    return [(as_link(link), recipe) for link, recipe in entries]


def share_parameters(link: Link, other: Link) -> None:
    """Make the parameters of ``other``, and its networks' running statistics, those of ``link``."""
    own = dict(link.named_parameters())
    wanted = dict(other.named_parameters())
    for name in own | wanted:
        shapes = [list(each[name].shape) if name in each else "absent" for each in (own, wanted)]
        require(
            shapes[0] == shapes[1],
            f"train.mix: {name} is {shapes[1]} in one link and {shapes[0]} in the first; "
            "all links need the same trainable parts",
        )
    layers = dict(link.named_modules())
    for name, layer in other.named_modules():
        if name in layers:
            layer._parameters.update(layers[name]._parameters)
            share_buffers(layers[name], layer)
