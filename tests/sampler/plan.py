"""A seeded list of links in which every two choices meet.

A *choice* maps each factor to a level. A *pair* is two of its items, in the order of the factors.
"""

import functools
import itertools
import random
from collections import Counter, defaultdict

from torchlink.cli.catalogue import CONFIG_DIR

from .options import MISFITS, read_options

LINKS = 2000
STABLE_LINKS = 48  # the first ones, which CI runs
ATTEMPTS = 12
INDIRECT_PER_LINK = 4
# Rules 2 to 4 say the most where the model is true and symbols interfere, which is rarely drawn.
TRUE_MODEL = (
    ("csi", "fresh"),
    ("frontend", "none"),
    ("prefix_length", "enough"),
    ("channel", "paths"),
    ("tx_antennas", 1),
    ("rx_antennas", 1),
)
TRUE_MODEL_LINKS = 4  # for each detector


def pairs_of(choice):
    return set(itertools.combinations(choice.items(), 2))


def all_pairs(options):
    """In a fixed order: every pair whose two levels can both have an effect on one link."""
    items = [(name, level) for name, factor in options.factors.items() for level in factor.weights]
    return [
        pair
        for pair in itertools.combinations(items, 2)
        if pair[0][0] != pair[1][0] and _domains(options, pair) is not None
    ]


def _domains(options, items):
    """The levels that these items leave to their factors and to the owners of those, if any."""
    domains = {}
    for name, level in items:
        allowed = {level}
        while name is not None:
            domains[name] = domains.get(name, allowed) & allowed
            allowed = set(options.factors[name].hosts)
            name = options.factors[name].owner
    return domains if all(domains.values()) else None


class Planner:
    """Completes a few fixed levels to a whole choice, with as few misfits as it can find."""

    def __init__(self, options, seed):
        self.options = options
        self.random = random.Random(seed)
        self.misfits = set().union(*(each.pairs(options) for each in MISFITS))
        self.rivals = defaultdict(list)
        for one, other in self.misfits:
            self.rivals[one].append(other)
            self.rivals[other].append(one)

    def complete(self, *pairs, pick=None):
        """A choice with these pairs, and how many other misfits it holds."""
        domains = _domains(self.options, [item for pair in pairs for item in pair])
        best = None
        for attempt in range(ATTEMPTS):
            choice = self._draw(domains, functools.partial(pick or self._pick, attempt))
            count = len((pairs_of(choice) & self.misfits) - set(pairs))
            if best is None or count < best[1]:
                best = choice, count
            if count == 0:
                break
        return best

    def _pick(self, attempt, name, weights):
        return self.random.choices(list(weights), list(weights.values()))[0]

    def _draw(self, domains, pick):
        fixed = {name: next(iter(left)) for name, left in domains.items() if len(left) == 1}
        clashes = Counter(rival for item in fixed.items() for rival in self.rivals[item])
        choice = {}
        for name, factor in self.options.factors.items():
            if factor.owner is not None and choice.get(factor.owner) not in factor.hosts:
                continue
            levels = [each for each in factor.weights if each in domains.get(name, factor.weights)]
            fewest = min(clashes[name, level] for level in levels)
            levels = [level for level in levels if clashes[name, level] == fewest]
            choice[name] = pick(name, {level: factor.weights[level] for level in levels})
            if name not in fixed:
                clashes.update(self.rivals[name, choice[name]])
        return choice


def _race(link, attempt, name, weights):
    """A weighted draw in which each level has a stream of its own.

    A new option then changes only the links that it wins, and CI goes on with the others.
    """

    def arrival(level):
        return random.Random(f"{link} {attempt} {name} {level}").expovariate(weights[level])

    return min(weights, key=arrival)


def make_plan(folder=CONFIG_DIR, seed=0):
    """`LINKS` choices, or more if the pairs need more."""
    return _plan(folder, seed)


@functools.cache
def _plan(folder, seed):
    options = read_options(folder)
    planner = Planner(options, seed)
    pairs = all_pairs(options)
    planner.random.shuffle(pairs)
    first = [
        planner.complete(pick=functools.partial(_race, (seed, number)))[0]
        for number in range(STABLE_LINKS)
    ]
    for detector in [*options.groups["detector"]] * TRUE_MODEL_LINKS:
        first.append(planner.complete((("detector", detector), *TRUE_MODEL))[0])
    plan = []
    met = set()

    def add(choice):
        plan.append(choice)
        met.update(pairs_of(choice))

    # Pairs first meet in links that should run. Some cannot, since they force a third misfit.
    indirect = []
    for pair in pairs:
        if pair not in met and pair not in planner.misfits:
            choice, others = planner.complete(pair)
            if others:
                indirect.append(pair)
            else:
                add(choice)
    # A misfit gets a link to itself, so that no other refusal hides how it is treated.
    for pair in pairs:
        if pair in planner.misfits:
            add(planner.complete(pair)[0])
    while indirect := [pair for pair in indirect if pair not in met]:
        add(planner.complete(*_compatible(options, indirect))[0])
    while len(first) + len(plan) < LINKS:
        choice, others = planner.complete()
        if not others:
            plan.append(choice)
    planner.random.shuffle(plan)
    return first + plan


def _compatible(options, pairs):
    """A few of the pairs that fit into one link."""
    chosen = []
    for pair in pairs:
        items = [item for each in (*chosen, pair) for item in each]
        if len(chosen) < INDIRECT_PER_LINK and _domains(options, items) is not None:
            chosen.append(pair)
    return chosen
