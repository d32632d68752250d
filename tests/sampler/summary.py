"""The tables at the end of a run."""

import re
from collections import Counter

from .judge import RUNS
from .known_faults import KNOWN_FAULTS
from .plan import all_pairs, pairs_of
from .rules import CHECKS, RULES

LEAST_RUNNING = 0.8


def enough_ran(verdicts):
    return sum(each.ran for each in verdicts) >= LEAST_RUNNING * len(verdicts)


def summarise(verdicts, choices, options):
    """The lines of the refusals, the checks, the known faults and the totals."""
    refusals = Counter(re.sub(r"\d+", "N", each.refusal) for each in verdicts if each.refusal)
    yield "\nRefusals"
    yield from (f"{count:5}  {message}" for message, count in refusals.most_common())
    yield from _by_rule(verdicts)
    known = Counter(name for each in verdicts for name in {v.known for v in each.violations})
    yield "\nLinks with a known fault"
    yield from (f"{known[name]:5}  {name}: {each.cause}" for name, each in KNOWN_FAULTS.items())
    slowest = max(verdicts, key=lambda each: sum(each.seconds.values()))
    yield f"\nThe slowest link took {sum(slowest.seconds.values()):.0f} s\n{slowest.describe([])}"
    running = [choice for choice, each in zip(choices, verdicts, strict=True) if each.ran]
    met, ran = (len(set().union(*map(pairs_of, each))) for each in (choices, running))
    yield f"\nOf {len(all_pairs(options))} pairs of choices, {met} met and {ran} ran."
    yield (
        f"Of {len(verdicts)} links, {len(running)} ran ({len(running) / len(verdicts):.0%}), "
        f"{refusals.total()} were refused, and "
        f"{sum(bool(each.new_violations) for each in verdicts)} have new violations."
    )


def _by_rule(verdicts):
    violations = [violation for each in verdicts for violation in each.violations]
    columns = {
        "links": Counter(name for each in verdicts for name in each.made),
        "cleared": Counter(name for each in verdicts for name in each.cleared),
        "known": Counter(each.check for each in violations if each.known),
        "NEW": Counter(each.check for each in violations if not each.known),
        "seconds": sum((Counter(each.seconds) for each in verdicts), Counter()),
    }
    yield "\n" + " " * 28 + "".join(f"{title:>9}" for title in columns)
    rules = {RUNS: 0} | {name: check.rule for name, check in CHECKS.items()}
    for rule, title in RULES.items():
        yield f"{rule}. {title}"
        for name in (name for name in rules if rules[name] == rule):
            yield f"   {name:25}" + "".join(f"{counts[name]:9.0f}" for counts in columns.values())
