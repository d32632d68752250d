"""Rewriting the command line into what Hydra accepts."""

import argparse
import itertools
import re
from pathlib import Path

from torchlink._core.checks import require
from torchlink.study.catalogue import CONFIG_DIR, CORRELATIONS, GROUPS, read_yaml, store_experiment
from torchlink.study.ranges import RANGE, with_ranges
from torchlink.study.yaml_files import check_for_hydra, require_shallow

SNR_KEYS = ("snr_db", "ebn0_db")
PATH_KEYS = ("output_dir", "path", "weights", "bits", "reference", *CORRELATIONS)
# Hydra's grammar has no place for these characters, which paths often have.
SPECIAL_CHARACTER = re.compile(r"[()=~&#]|[^\x00-\x7f]")
OVERRIDE = re.compile(r"[^-].*=")


def prepare_arguments(arguments: list[str]) -> list[str]:
    """Let ``experiment=`` take a path, and ``snr_db=range(...)`` mean the points of one curve.

    With ``-m``, MATLAB's ``start:step:stop`` for any other key gives a run for each value.
    """
    _check_config_dir(arguments)
    is_sweep = "-m" in arguments or "--multirun" in arguments
    return [_prepare_argument(each, is_sweep) for each in _config_file_as_experiment(arguments)]


def _prepare_argument(argument: str, is_sweep: bool) -> str:
    key, _, value = argument.partition("=")
    require_shallow(key[:80], value)
    if key == "experiment" and value.lower().endswith((".yaml", ".yml")):
        return f"experiment={store_experiment(value)}"
    if _needs_quotes(key, value):
        return f"{key}='{value}'"
    if is_sweep and key not in SNR_KEYS and RANGE.fullmatch(value):
        return f"{key}={','.join(map(str, with_ranges(key, value)))}"
    return argument


def _needs_quotes(key: str, value: str) -> bool:
    if key in SNR_KEYS:
        return bool(re.fullmatch(r"range\([^()]*\)", value))
    is_quoted_or_a_list = any(mark in value for mark in "'\",")
    if key.rpartition(".")[2] not in PATH_KEYS or is_quoted_or_a_list:
        return False
    return bool(SPECIAL_CHARACTER.search(value))


def _config_file_as_experiment(arguments: list[str]) -> list[str]:
    """Replace Hydra's flags for a config file by ``experiment=``, unless it is a whole config.

    The config of a stored run has no ``defaults`` list, so Hydra would not know its groups.
    """
    flags, others = _parse_config_flags(arguments)
    folder = Path(flags.path or flags.dir or CONFIG_DIR).expanduser()
    name = (flags.name or "config").removesuffix(".yaml")
    path = folder / f"{name}.yaml"
    is_stored_run = (folder / "run.json").is_file()
    names_a_file = flags.path or flags.name or is_stored_run
    if not names_a_file or not path.is_file() or "defaults" in read_yaml(path):
        return arguments

    given_keys = {argument.partition("=")[0] for argument in others}
    require(
        "experiment" not in given_keys, f"{path} is an experiment itself: leave out experiment="
    )
    added = [f"experiment={path}"]
    if is_stored_run and "output_dir" not in given_keys:
        added.append(f"output_dir={folder}")
    kept_flags = []
    if flags.dir:
        kept_flags += ["--config-dir", flags.dir]
    if flags.shown:
        kept_flags += ["-c", flags.shown]
    # Hydra wants all overrides next to each other.
    leading = list(itertools.takewhile(lambda each: not OVERRIDE.match(each), others))
    return [*kept_flags, *leading, *added, *others[len(leading) :]]


def _parse_config_flags(arguments: list[str]) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-path", "-cp", dest="path")
    parser.add_argument("--config-dir", "-cd", dest="dir")
    parser.add_argument("--config-name", "-cn", dest="name")
    parser.add_argument("-c", dest="shown")  # or it would be taken for the start of those flags
    return parser.parse_known_args(arguments)


def _check_config_dir(arguments: list[str]) -> None:
    """Hydra reads the options in ``--config-dir`` itself, without our limits and ranges."""
    words = [word for argument in arguments for word in argument.split("=", 1)]
    pairs = list(itertools.pairwise(words))
    folders = [value for key, value in pairs if key in ("--config-dir", "-cd")]
    choices = [(key, value) for key, value in pairs if key in ("experiment", *GROUPS)]
    for folder, (group, options) in itertools.product(folders, choices):
        for option in options.split(","):
            path = Path(folder, group, f"{option}.yaml")
            if path.is_file():
                check_for_hydra(path)
