"""The sum-product algorithm in the log domain, on a small graph that is the same in many systems.

Every table has an axis for each of its variables, in rising order, and last the axis of the
systems. Both schedules return the *evidence* for each variable: its log-posterior less its own
log-prior. They leave that prior out of the sums, since subtracting a large one would lose the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._core.bits import marginalise

Scope = tuple[int, ...]


class Factor(NamedTuple):
    """The logarithm of a function of the variables in ``scope``."""

    scope: Scope
    table: Tensor

    def over(self, scope: Scope) -> Tensor:
        """The table, with axes of length 1 for the further variables of a wider scope."""
        return self.table[tuple(slice(None) if each in self.scope else None for each in scope)]

    def summed_to(self, kept: Scope) -> "Factor":
        table = self.table
        for axis, variable in reversed(list(enumerate(self.scope))):
            if variable not in kept:
                table = marginalise(table, axis, False)
        return Factor(tuple(each for each in self.scope if each in kept), table)


def elimination_order(scopes: Sequence[Scope]) -> list[tuple[int, Scope]]:
    """The variables, each with the clique in which it is summed out; the smallest goes first."""
    remaining = [set(scope) for scope in scopes]
    order = []
    while variables := sorted(set().union(*remaining)):
        cliques = {v: set().union(*(each for each in remaining if v in each)) for v in variables}
        variable = min(variables, key=lambda each: len(cliques[each]))
        order.append((variable, tuple(sorted(cliques[variable]))))
        remaining = [each for each in remaining if variable not in each]
        remaining.append(cliques[variable] - {variable})
    return order


def on_junction_tree(
    factors: Sequence[Factor], priors: Sequence[Tensor], order: Sequence[tuple[int, Scope]]
) -> list[Tensor]:
    """Exact evidence, from one pass to the root of the tree of cliques and one pass back.

    Args:
        priors: of each variable, ``[values, systems]``.
        order: from `elimination_order`.
    """
    # Each factor waits for the first of its variables, with the clique that sent it, if any.
    waiting: list[tuple[int | None, Factor]] = [(None, factor) for factor in factors]
    inboxes = {}
    for variable, clique in order:
        inboxes[variable] = [each for each in waiting if variable in each[1].scope]
        waiting = [each for each in waiting if variable not in each[1].scope]
        if len(clique) > 1:
            arrived = [factor for _, factor in inboxes[variable]]
            total = _product([Factor((variable,), priors[variable]), *arrived])
            waiting.append((variable, total.summed_to(_without(clique, variable))))

    from_parent: dict[int, list[Factor]] = {}
    evidence = {}
    for variable, _ in reversed(order):
        inbox = inboxes[variable]
        above = from_parent.get(variable, [])
        everything = _product([*(factor for _, factor in inbox), *above])
        evidence[variable] = everything.summed_to((variable,)).table
        for child, message in inbox:
            if child is not None:
                others = [factor for sender, factor in inbox if sender != child]
                total = _product([Factor((variable,), priors[variable]), *others, *above])
                from_parent[child] = [total.summed_to(message.scope)]
    return [evidence[variable] for variable in range(len(priors))]


def on_loopy_graph(
    factors: Sequence[Factor], priors: Sequence[Tensor], iterations: int
) -> list[Tensor]:
    """Approximate evidence. The factors take turns, so each uses the newest messages."""
    # The messages that each variable has got, by the number of the factor that sent them.
    inboxes: list[dict[int, Tensor]] = [{} for _ in priors]
    for _ in range(iterations):
        for sender, (scope, table) in enumerate(factors):
            incoming = [
                sum((message for k, message in inboxes[each].items() if k != sender), priors[each])
                for each in scope
            ]
            outgoing = _marginals(table.flatten(0, -2), incoming)
            for variable, message in zip(scope, outgoing, strict=True):
                inboxes[variable][sender] = message - message.detach().amax(0)
    return [torch.stack([*inbox.values()]).sum(0) for inbox in inboxes]


def _product(factors: Sequence[Factor]) -> Factor:
    scope = tuple(sorted({variable for factor in factors for variable in factor.scope}))
    first, *others = (factor.over(scope) for factor in factors)
    return Factor(scope, sum(others, first))


def _without(scope: Scope, variable: int) -> Scope:
    return tuple(each for each in scope if each != variable)


def _marginals(table: Tensor, incoming: list[Tensor]) -> list[Tensor]:
    """For each variable, ``[combinations, systems]`` summed over the others under their messages.

    Summing out half the variables at a time takes two passes over the table, however many they are.
    """
    if len(incoming) == 1:
        return [table]
    first = incoming[: len(incoming) // 2]
    second = incoming[len(incoming) // 2 :]
    of_first = _joint(first)
    table = table.unflatten(0, (len(of_first), -1))
    without_second = marginalise(table + _joint(second), 1, False)
    without_first = marginalise(table + of_first.unsqueeze(1), 0, False)
    return _marginals(without_second, first) + _marginals(without_first, second)


def _joint(messages: list[Tensor]) -> Tensor:
    """The log-probability of each combination of independent variables."""
    total, *others = messages
    for message in others:
        total = (total.unsqueeze(1) + message).flatten(0, 1)
    return total
