"""The augmented Lagrangian that holds a training to its constraints.

Let g be the number of margins by which a quantity misses its aim. A step descends on

    loss + max(0, λ + ρg)·g,

with the factor held constant, which is the gradient of the augmented Lagrangian for g ≤ 0. Then the
multiplier λ takes a small step along g. At a constrained optimum λ = |∇loss| / |∇g|, so that ratio
is measured now and then and sets the scale of ρ. No weight depends on the units of the loss.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlink._core.tensors import widened
from torchlink.link import Link
from torchlink.training.buffers import undisturbed
from torchlink.training.recipe import Recipe

REACH = 10.0  # margins of violation at which the penalty pulls as hard as the loss
MULTIPLIER_RATE = 0.05  # the step of λ over ρg; from 1 - β on, a momentum β makes λ oscillate
AVERAGING_RATE = 0.1
RESCALE_STEPS = 25
FIRST_PUSH = 1e-3
MAX_SCALE = 1e12  # The ratio grows without bound under a limit that is out of reach.


@dataclass
class Multiplier:
    """The state of one constraint. Violations are counted in margins.

    Attributes:
        value: λ.
        scale: |∇loss| / |∇g|, or None before it has been measured.
        recent: the mean violation of the last steps.
        offset: by how much validation finds more violation than training does.
    """

    value: float = 0.0
    scale: float | None = None
    recent: float | None = None
    offset: float = 0.0

    def step(self, violation: float) -> float:
        """The weight of the violation in this step's loss. Then λ moves."""
        if self.recent is None:
            self.recent = violation
        self.recent += AVERAGING_RATE * (violation - self.recent)
        excess = violation + 1 + self.offset
        if self.scale is None:  # A gradient was 0, as at a start on the unconstrained optimum.
            return max(0.0, excess) * FIRST_PUSH
        penalty = self.scale / REACH
        weight = max(0.0, self.value + penalty * excess)
        # A start far beyond the limit would otherwise wind λ up, and overshoot for long.
        self.value = max(0.0, self.value + MULTIPLIER_RATE * penalty * min(excess, REACH))
        return weight

    def rescale(self, ratio: float) -> None:
        if 0 < ratio < MAX_SCALE:
            self.scale = math.sqrt((self.scale or ratio) * ratio)

    def note_validation(self, violation: float) -> None:
        """Aim further inside where the validation frames are harder than the training frames."""
        if self.recent is not None:
            self.offset = min(max(0.0, violation - self.recent), REACH)


class Lagrangian:
    """The training loss of one link under its recipe's constraints, if it has any.

    Args:
        mean_over_ranks: gives all processes the same numbers, and so the same multipliers.
    """

    def __init__(
        self, link: Link, recipe: Recipe, mean_over_ranks: Callable[[Tensor], Tensor]
    ) -> None:
        self.link = link
        self.recipe = recipe
        self.mean_over_ranks = mean_over_ranks
        self.constraints = recipe._constraints()
        self.multipliers = [Multiplier() for _ in self.constraints]

    def step(self, turn: int, *seed: int | str) -> tuple[Tensor, Tensor]:
        """The recipe's loss on the batch of this name, and that loss with the constraints' terms.

        Args:
            turn: how many steps this link has taken.
        """
        if not self.constraints:
            loss = self.recipe.loss_on(self.link, *seed)
            return loss, loss
        if turn % RESCALE_STEPS == 0 or any(each.scale is None for each in self.multipliers):
            self._rescale(seed)
        loss, quantities = self.recipe._loss_and_quantities(self.link, *seed)
        violations = torch.stack(
            [each.violation(quantities[each.name]) for each in self.constraints]
        )
        means = self.mean_over_ranks(violations.detach()).tolist()
        weights = [each.step(mean) for each, mean in zip(self.multipliers, means, strict=True)]
        return loss, loss + (violations.new_tensor(weights) * violations).sum()

    def note_validation(self, quantities: Mapping[str, float]) -> None:
        for constraint, multiplier in zip(self.constraints, self.multipliers, strict=True):
            multiplier.note_validation(constraint.violation(quantities[constraint.name]))

    def _rescale(self, seed: Sequence[int | str]) -> None:
        of_loss = self._squared_gradients(self.recipe.objective, seed)
        for constraint, multiplier in zip(self.constraints, self.multipliers, strict=True):
            of_quantity = self._squared_gradients(constraint.quantity, seed)
            # A receiver's weights, for example, have no part in the balance at the transmitter.
            shared = of_quantity > 0
            squares = torch.stack([(of_loss * shared).sum(), of_quantity.sum()])
            above, below = self.mean_over_ranks(squares)
            multiplier.rescale(float((above / below).sqrt()) * constraint.margin)

    def _squared_gradients(
        self, function: Callable[..., Tensor], seed: Sequence[int | str]
    ) -> Tensor:
        """One sum for each parameter. A pass of its own, since compiled graphs cannot be kept."""
        link = self.link
        parameters = [each for each in link.parameters() if each.requires_grad]
        with undisturbed(link), self.recipe._batch(link, self.recipe.frames, *seed) as batch:
            value = function(link, *batch)
            if not value.requires_grad:
                return link.anchor.new_zeros(len(parameters))
            gradients = torch.autograd.grad(value, parameters, materialize_grads=True)
        return torch.stack([widened(each).abs().square().sum() for each in gradients])
