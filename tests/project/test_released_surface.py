"""Module paths, signatures and config keys that have been released may only grow."""

import importlib
import inspect
import json
import pkgutil
import subprocess
import sys

import pytest
import surface

import torchlink as tl
from torchlink import coding, mapping, receivers, reporting, study, training, waveforms
from torchlink._released.configs import ADDED_KEYS
from torchlink._released.moved import OLD_PATHS
from torchlink.study.instantiate import locate

RELEASED = json.loads(surface.SNAPSHOT.read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def assert_takes_every_old_call(old, new, where):
    if old is None:
        return
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        assert name in by_name, f"{where} lost {name}"
        new_place, new_kind, new_default = by_name.pop(name)
        assert kind not in POSITIONAL or (new_place, new_kind) == (place, kind), f"{where}: {name}"
        assert default in (None, new_default), f"{where}: the default of {name} changed"
    for name, (_, kind, default) in by_name.items():
        assert default is not None or kind.startswith("VAR"), f"{where} now requires {name}"


@pytest.mark.parametrize("path", RELEASED["modules"])
def test_names_and_signatures(path):
    module = importlib.import_module(path)
    for name, old in RELEASED["modules"][path].items():
        value = getattr(module, name)
        assert_takes_every_old_call(old.get("parameters"), surface.parameters(value), name)
        if "abstract" in old:
            assert set(getattr(value, "__abstractmethods__", ())) <= set(old["abstract"]), name
        for base in old.get("bases", ()):
            assert issubclass(value, pkgutil.resolve_name(base)), f"{name} is no longer a {base}"
        for member, parameters in old.get("members", {}).items():
            assert inspect.getattr_static(value, member, module) is not module, f"{name}.{member}"
            new = surface.parameters(getattr(value, member))
            assert_takes_every_old_call(parameters, new, f"{name}.{member}")


def objects_of_each_kind():
    waveform = tl.OFDM(size=16, cp=15, blocks=2)
    pilots = waveforms.Pilots(waveform)
    link = tl.Link(tl.QAM(), waveform, tl.TDL(), tl.EP(), pilots=pilots)
    draw = link.draw(1, 0)
    arrival = link.arrival(draw, 0.1)
    seen = link.observe(draw, 0.1)
    code = coding.LDPC(32, 64)
    return [
        *(link, link.layout, link.receiver, link.detector, link.channel, link.mapper),
        *(waveform, waveform.grid, pilots, waveforms.ScatteredPilots(waveform)),
        *(draw, draw.channel, arrival, seen, link.receiver.examine(arrival, link.layout)),
        link.detector.start(seen.received, seen.operator, seen.noise_var, link.mapper),
        *(
            receivers.FreshCSI(),
            receivers.NoisyCSI(waveform, link.channel),
            receivers.ChannelEstimate(draw.channel),
        ),
        *(code, coding.Polar(8, 16), coding.Refined(None, None, None)),
        *(tl.IndexMapper(4, 2, 4), mapping.GramSchmidt(), mapping.Dispersion(), mapping.Learned()),
        *(mapping.Unbiased(), mapping.MatrixFile("matrices.npy")),
        *(training.Recipe(), reporting.FigureSpec(), study.Results([], {}, {}, None, {})),
    ]


def test_documented_attributes():
    objects = objects_of_each_kind()
    for path, names in RELEASED["modules"].items():
        for name, old in names.items():
            if old.get("attributes"):
                kind = getattr(importlib.import_module(path), name)
                samples = [each for each in objects if isinstance(each, kind)]
                assert samples, f"add a {name} to objects_of_each_kind"
                for sample in samples:
                    assert not [each for each in old["attributes"] if not hasattr(sample, each)]


def test_config_keys_defaults_and_curves():
    today = surface.config()
    for option, keys in RELEASED["config"].items():
        for key, default in keys.items():
            value = today[option][key]
            if key.endswith("_target_") and default:
                value, default = locate(key, value), locate(key, default)
            assert value == default, f"{option}: {key}"


def test_added_keys_are_kept_from_the_classes_of_users():
    since_the_last_release = surface.added_keys(RELEASED["config"], surface.config())
    for option, keys in surface.merged(RELEASED["added_keys"], since_the_last_release).items():
        assert set(keys) <= ADDED_KEYS.get(option.partition("/")[0], set()), option


@pytest.mark.parametrize(
    "new",
    [lambda a: 0, lambda b, a=1: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0],
)
def test_the_comparison_notices_a_break(new):
    old = surface.parameters(lambda a, b=1: 0)
    assert_takes_every_old_call(old, surface.parameters(lambda a=0, b=1, c=2: 0), "grown")
    with pytest.raises(AssertionError):
        assert_takes_every_old_call(old, surface.parameters(new), "broken")


def test_an_old_path_is_the_new_module():
    for stub in OLD_PATHS.rglob("*.py"):
        old = ".".join(["torchlink", *stub.relative_to(OLD_PATHS).with_suffix("").parts])
        new = stub.read_text().split('"')[1]
        assert importlib.import_module(old) is importlib.import_module(new)
    program = "import torchlink; torchlink.receivers.ep.EP, torchlink.channels.tdl.PROFILES"
    subprocess.run([sys.executable, "-c", program], check=True)
