"""On random links, EP is never much worse than LMMSE or than its own `complex` schedule."""

import pytest
import torch

from sampler.building import command_of, fit_code, without
from sampler.files import write_files
from sampler.keys import keys_of
from sampler.options import read_options
from sampler.plan import make_plan
from sampler.trial import Effort, Trial

LINKS = 100
WORSE = 1.1
LOOKS = Effort(scale=2, seed=0, sigmas=1), Effort(scale=24, seed=1_000_000, sigmas=2.5)
RIVALS = {"lmmse": {}, "complex": {"detector": "ep", "detector.schedule": "complex"}}


def links_with_ep():
    """The keys of the plan's links, with the default EP in place of their detectors."""
    for number, choice in enumerate(make_plan()):
        if "detector" not in choice:
            continue
        keys = without(keys_of(choice, number, read_options()), "detector") | {"detector": "ep"}
        try:
            keys = fit_code(keys)
            Trial(keys).run(keys["snr_db"][:1], frames=1)
        except ValueError:
            continue
        yield keys


def misses(keys):
    """Where EP makes too many errors, and does so again on more frames."""
    suspects = [(name, snr_db) for name in RIVALS for snr_db in keys["snr_db"]]
    for effort in LOOKS:
        trial = Trial(keys, effort)
        ours = {snr_db: trial.decoded_errors(snr_db) for snr_db in {each for _, each in suspects}}
        found = {}
        for name, snr_db in suspects:
            rival = trial.twin(without(keys, "detector") | RIVALS[name])
            theirs = rival.decoded_errors(snr_db)
            if trial.exceeds(ours[snr_db], WORSE * theirs):
                found[name, snr_db] = f"{ours[snr_db].mean():.2g} against {theirs.mean():.2g}"
        suspects = list(found)
    return found


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@torch.no_grad()
def test_ep_makes_at_most_a_tenth_more_errors_than_its_rivals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files()
    links = zip(range(LINKS), links_with_ep(), strict=False)
    failures = [f"{found}: {command_of(keys)}" for _, keys in links if (found := misses(keys))]
    assert not failures, "\n".join(failures)
