"""The first links of the plan keep the rules, and the known faults are still there."""

import pytest
from support import slow

from sampler.building import parse
from sampler.files import write_files
from sampler.judge import judge
from sampler.keys import keys_of
from sampler.known_faults import KNOWN_FAULTS
from sampler.options import read_options
from sampler.plan import STABLE_LINKS, make_plan

QUICK_LINKS = 24


@pytest.fixture(autouse=True)
def _beside_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files()


@pytest.mark.parametrize(
    "number", [*range(QUICK_LINKS), *map(slow, range(QUICK_LINKS, STABLE_LINKS))]
)
def test_a_sampled_link_keeps_the_rules(number):
    verdict = judge(keys_of(make_plan()[number], number, read_options()))
    assert not verdict.new_violations, verdict.describe(verdict.new_violations)


class StillThere(Exception):
    pass


@pytest.mark.xfail(strict=True, raises=StillThere, reason="listed in known_faults.py")
@pytest.mark.parametrize(
    "name", [slow(name) if name == "short_frames" else name for name in KNOWN_FAULTS]
)
def test_a_known_fault_is_mended(name):
    fault = KNOWN_FAULTS[name]
    verdict = judge({"seed": 0} | parse(fault.link), fault.checks[:1])
    assert fault.checks[0] in verdict.made, verdict.refusal
    for violation in verdict.violations:
        assert violation.known == name, violation.message
        raise StillThere(violation.message)
