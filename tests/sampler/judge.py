"""The verdict on one link."""

import re
import time
import traceback
import warnings
from dataclasses import dataclass, field

import torch

from .building import command_of, fit_code
from .known_faults import KNOWN_FAULTS
from .options import read_options
from .rules import CHECKS
from .trial import SECOND_LOOK, Trial

RUNS = "runs"  # the name of the check of rule 0
FEWEST_WORDS = 3


@dataclass(frozen=True)
class Violation:
    check: str
    message: str
    known: str | None = None

    @property
    def rule(self):
        return CHECKS[self.check].rule if self.check in CHECKS else 0


@dataclass
class Verdict:
    """What became of a link.

    Attributes:
        refusal: the message with which it was rightly refused.
        made: the checks in whose scope it lies.
        cleared: those that failed at the first look, and passed at the second.
        seconds: of CPU time, by check.
    """

    keys: dict
    ran: bool = False
    refusal: str | None = None
    made: list[str] = field(default_factory=list)
    cleared: list[str] = field(default_factory=list)
    violations: list[Violation] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)

    @property
    def new_violations(self):
        return [each for each in self.violations if each.known is None]

    def describe(self, violations):
        lines = [f"rule {each.rule}, {each.check}: {each.message}" for each in violations]
        return "\n".join([*lines, f"    {command_of(self.keys)}"])


def judge(keys, checks=None):
    """Build the link and run it, and make these checks; by default all."""
    verdict = Verdict(keys, made=[RUNS])
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        start = time.process_time()
        trial = _start(verdict)
        verdict.seconds[RUNS] = time.process_time() - start
        if trial is not None:
            second = Trial(verdict.keys, SECOND_LOOK, earlier=trial)
            for name in CHECKS if checks is None else checks:
                start = time.process_time()
                _make(name, trial, second, verdict)
                verdict.seconds[name] = time.process_time() - start
    return verdict


def _start(verdict):
    """The link's trial. It may be refused until its first frames have been measured."""
    try:
        verdict.keys = fit_code(verdict.keys)
        trial = Trial(verdict.keys)
        trial.run(trial.points[:1], frames=1)
    except ValueError as error:
        if is_explained(str(error)):
            verdict.refusal = str(error)
        else:
            verdict.violations.append(Violation(RUNS, f"the refusal names no key: {error}"))
    except Exception as error:
        verdict.violations.append(Violation(RUNS, _crash(error)))
    else:
        verdict.ran = True
        return trial
    return None


def is_explained(message):
    """Whether a refusal names a config key, and has the words for a reason."""
    options = read_options()
    groups = "|".join(options.groups)
    keys = {key for group in options.groups.values() for each in group.values() for key in each}
    assigned = "|".join([*keys, *options.root])
    top_level = "|".join(key for key in options.root if "_" in key)
    key = rf"\b(({groups})([.=:]| needs)|({assigned})=|({top_level})\b)"
    return bool(re.search(key, message)) and len(message.split()) >= FEWEST_WORDS


def _make(name, first, second, verdict):
    """A failure counts once it has shown again, on more frames and with another seed."""
    check = CHECKS[name]
    each_call = [()] if check.points is None else [(each,) for each in first.points[check.points]]
    outcomes = []
    for point in each_call:
        outcomes.append(_outcome(check, first, point))
        if not outcomes[-1]:
            continue
        if message := _outcome(check, second, point):
            where = "".join(f"at {each} dB " for each in point)
            verdict.violations.append(
                Violation(name, where + message, _known_fault(name, first, point))
            )
            break
        verdict.cleared.append(name)
    if any(outcome is not None for outcome in outcomes):
        verdict.made.append(name)


def _known_fault(name, trial, point):
    """The name of the fault that explains a failed check, if one does."""
    for title, fault in KNOWN_FAULTS.items():
        if name not in fault.checks or not fault.reaches(trial):
            continue
        cured = trial.twin(fault.cure(trial.keys))
        if cured is None:
            continue
        looks = cured, Trial(cured.keys, SECOND_LOOK, earlier=cured)
        if not all(_outcome(CHECKS[name], each, point) for each in looks):
            return title
    return None


def _outcome(check, trial, point):
    try:
        return check.function(trial, *point)
    except Exception as error:
        return _crash(error)


def _crash(error):
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {place.filename}:{place.lineno}: {error}"
