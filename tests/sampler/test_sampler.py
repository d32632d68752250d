"""The sampler itself: what it covers, that it can fail, and that its commands work."""

import shlex
import shutil
from dataclasses import replace

import pytest
import torch
from torchlink.cli.catalogue import CONFIG_DIR

from sampler import __main__ as command_line
from sampler import judge as judging
from sampler.building import arguments_of, build, fit_code, parse
from sampler.files import write_files
from sampler.judge import judge
from sampler.keys import keys_of
from sampler.options import read_options
from sampler.plan import LINKS, STABLE_LINKS, all_pairs, make_plan, pairs_of
from sampler.rules import CHECKS, PASSED, RULES
from sampler.rules.check import Check
from sampler.summary import LEAST_RUNNING
from torchlink import Link, study

BUILT = 60
PLAIN = parse(
    "waveform.size=16 waveform.cp=4 waveform.blocks=2 channel=rayleigh channel.taps=2 "
    "snr_db=[0,10,30] seed=0"
)


@pytest.fixture(autouse=True)
def _beside_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files()


def met_in(plan):
    return set().union(*map(pairs_of, plan))


def test_every_pair_of_choices_meets_in_the_long_run():
    assert len(make_plan()) == LINKS
    assert met_in(make_plan()) == set(all_pairs(read_options()))


def test_a_new_option_enrols_by_its_yaml_file(tmp_path):
    folder = shutil.copytree(CONFIG_DIR, tmp_path / "configs")
    (folder / "detector" / "novel.yaml").write_text("_target_: novel.Detector\nsorted: true\n")
    options, plan = read_options(folder), make_plan(folder)
    met = met_in(plan)
    for group in options.groups.keys() - {"detector", "receiver"}:
        for option in options.groups[group]:
            pair = ("detector", "novel"), (group, option)
            assert pair in met or pair[::-1] in met
    links = [each for each in enumerate(plan) if each[1].get("detector") == "novel"]
    settings = {keys_of(choice, seed, options).get("detector.sorted") for seed, choice in links}
    assert settings == {None, False}  # its default, and the other value
    before_and_after = zip(make_plan()[:STABLE_LINKS], plan, strict=False)
    assert sum(before == after for before, after in before_and_after) > 0.75 * STABLE_LINKS


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_four_links_in_five_are_built():
    refused = 0
    for number, choice in enumerate(make_plan()[-BUILT:], LINKS - BUILT):
        try:
            build(fit_code(keys_of(choice, number, read_options())))
        except ValueError:
            refused += 1
    # The long run holds the plan to the share itself; this many links get two standard errors.
    expected = (1 - LEAST_RUNNING) * BUILT
    assert refused <= expected + 2 * (expected * LEAST_RUNNING) ** 0.5


@pytest.mark.filterwarnings("ignore")
def test_torchlink_builds_the_same_link_from_the_printed_keys():
    keys = PLAIN | parse(
        "waveform=afdm mapper=spim mapper.n=4 mapper.order=4 mapper.mapping=off spreading=file "
        "spreading.path=outputs/sampler/matrices_1x4.npy rx_antennas=2 rx_correlation=0.7 "
        "pilots=grid pilots.mask=[[1,0,0,2]] code=polar"
    )
    keys = fit_code(keys)
    assert parse(" ".join(arguments_of(keys))) == keys
    results = study.run(None, *arguments_of(keys), "stop.max_frames=1", quiet=True)
    [theirs], ours = results.links.values(), build(keys)
    assert torch.equal(theirs.llr(theirs.draw(2, 0), 0.1), ours.llr(ours.draw(2, 0), 0.1))


def altered(monkeypatch, owner, name, change):
    """Pass what a method returns through ``change``."""
    method = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **options: change(method(*args, **options)))


def every_tenth_flipped(bits):
    return (bits + (torch.arange(bits.shape[-1]) % 10 == 0)) % 2


def without_a_gradient(llr):
    return llr + (llr - llr.detach()).abs().sqrt()


def understated(seen):
    return seen._replace(noise_var=seen.noise_var * 0 + 1e-3)


def stronger(draw):
    return replace(draw, channel=draw.channel.scaled(torch.full((1, 1, 1), 1.2)))


SPOILS = {
    "transmit_energy": (Link, "noise_var", lambda variance: 1.05 * variance, {}),
    "received_power": (Link, "draw", stronger, {}),
    "no_floor": (Link, "decide", every_tenth_flipped, {}),
    "calibration": (Link, "llr", lambda llr: 2 * llr, {}),
    "reported_error": (Link, "observe", understated, {"csi": "noisy"}),
    "finite_gradients": (Link, "llr", without_a_gradient, {}),
}


@pytest.mark.parametrize("check", SPOILS)
def test_a_check_fails_on_a_spoilt_link(check, monkeypatch):
    *spoil, keys = SPOILS[check]
    sound = judge(PLAIN | keys, [check])
    assert check in sound.made and not sound.violations
    altered(monkeypatch, *spoil)
    [violation] = judge(PLAIN | keys, [check]).new_violations
    assert violation.check == check and "Error" not in violation.message


def test_a_failure_counts_only_if_it_shows_again(monkeypatch):
    looks = []

    def unlucky(trial):
        looks.append((trial.frames, trial.seed))
        return "wrong" if len(looks) == 1 else PASSED

    monkeypatch.setitem(CHECKS, "unlucky", Check(1, unlucky, None))
    verdict = judge(PLAIN, ["unlucky"])
    assert verdict.cleared == ["unlucky"] and not verdict.violations
    (few, seed), (many, other_seed) = looks
    assert many > few and other_seed != seed


@pytest.mark.parametrize(
    ("error", "is_valid"),
    [
        (ValueError("waveform.size=16 is too short for this channel"), True),
        (ValueError("the shapes do not match each other"), False),
        (ValueError("waveform.size"), False),
        (RuntimeError("waveform.size=16 is too short for this channel"), False),
    ],
)
def test_a_refusal_is_a_value_error_with_a_key_and_a_reason(error, is_valid, monkeypatch):
    def refuse(keys):
        raise error

    monkeypatch.setattr(judging, "Trial", refuse)
    verdict = judge(PLAIN)
    assert not verdict.ran and bool(verdict.refusal) == is_valid != bool(verdict.violations)


def test_the_printed_command_reproduces_a_violation(monkeypatch, capsys):
    altered(monkeypatch, Link, "llr", lambda llr: 2 * llr)
    verdict = judge(PLAIN, ["calibration"])
    message, command = verdict.describe(verdict.violations).splitlines()
    assert command_line.main([*shlex.split(command)[3:], "--check", "calibration"]) == 1
    assert message in capsys.readouterr().out


def test_a_range_ends_with_a_summary_by_rule(capsys):
    assert command_line.main(["--links", "1:3", "--check", "noise_power"]) == 0
    printed = capsys.readouterr().out
    assert all(title in printed for title in RULES.values()) and "Of 2 links" in printed
