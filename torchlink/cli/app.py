"""The Hydra application, and the translation of mistakes into one line."""

import argparse
import itertools
import os
import re
import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchlink._checks import require
from torchlink.cli.mistakes import one_line_errors, plain_warnings
from torchlink.cli.starter import require_alone
from torchlink.study.catalogue import (
    CONFIG_DIR,
    CORRELATIONS,
    GROUPS,
    Catalogue,
    read_yaml,
    store_experiment,
)
from torchlink.study.job_folders import folder_of_job, is_named_by_clock
from torchlink.study.ranges import RANGE, with_ranges
from torchlink.study.resolvers import register_resolvers
from torchlink.study.yaml_files import check_for_hydra, require_shallow


def main() -> None:
    """Compose the config from ``sys.argv``, and carry it out."""
    register_resolvers()
    plain_warnings()
    verbose = os.environ.get("HYDRA_FULL_ERROR") == "1"

    def job(config: DictConfig) -> None:
        # Under any other launcher, the error has to travel back to the submitting process.
        local = HydraConfig.get().launcher._target_.endswith("BasicLauncher")
        with one_line_errors(local and not verbose):
            _job(config, verbose)

    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, so that the wording is ours
    try:
        with one_line_errors(not verbose):
            sys.argv[1:] = _prepare(sys.argv[1:])
            hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(job)()
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        os.environ["HYDRA_FULL_ERROR"] = str(int(verbose))


def _prepare(arguments: list[str]) -> list[str]:
    """Let ``experiment=`` take a path, and ``snr_db=range(...)`` mean points of one curve.

    With ``-m``, MATLAB's ``start:step:stop`` for any other key gives a run for each value.
    """
    prepared, sweeps = [], bool({"-m", "--multirun"} & {*arguments})
    _check_own_folder(arguments)
    for argument in _with_stored_run(arguments):
        key, _, value = argument.partition("=")
        require_shallow(key[:80], value)
        if key == "experiment" and value.lower().endswith((".yaml", ".yml")):
            argument = f"experiment={store_experiment(value)}"
        elif _needs_quotes(key, value):
            argument = f"{key}='{value}'"
        elif sweeps and key not in ("snr_db", "ebn0_db") and RANGE.fullmatch(value):
            argument = f"{key}={','.join(map(str, with_ranges(key, value)))}"
        prepared.append(argument)
    return prepared


def _with_stored_run(arguments: list[str]) -> list[str]:
    """Hydra's flags for a config file, as ``experiment=`` if the file is not a whole config.

    That of a run has no ``defaults`` list, and Hydra would not know its groups.
    """
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for flag in ("path", "dir", "name"):
        parser.add_argument(f"--config-{flag}", f"-c{flag[0]}", dest=flag)
    parser.add_argument("-c", dest="shown")  # or it would be taken for the start of those
    flags, others = parser.parse_known_args(arguments)
    folder = Path(flags.path or flags.dir or CONFIG_DIR).expanduser()
    path = folder / f"{(flags.name or 'config').removesuffix('.yaml')}.yaml"
    is_run = (folder / "run.json").is_file()
    if not (flags.path or flags.name or is_run) or not path.is_file():
        return arguments
    if "defaults" in read_yaml(path):
        return arguments
    kept = {"--config-dir": flags.dir, "-c": flags.shown}
    ours = [f"experiment={path}"] + [f"output_dir={folder}"] * is_run
    given = {argument.partition("=")[0] for argument in others}
    require("experiment" not in given, f"{path} is an experiment itself: leave out experiment=")
    ours = [argument for argument in ours if argument.partition("=")[0] not in given]
    # Hydra wants its overrides in one row.
    at = next((i for i, each in enumerate(others) if re.match(r"[^-].*=", each)), len(others))
    flagged = [word for pair in kept.items() if pair[1] for word in pair]
    return [*flagged, *others[:at], *ours, *others[at:]]


def _check_own_folder(arguments: list[str]) -> None:
    """Hydra reads the options in ``--config-dir`` itself, with no limits and no ranges."""
    words = [word for argument in arguments for word in argument.split("=", 1)]
    pairs = list(itertools.pairwise(words))
    for folder in (value for key, value in pairs if key in ("--config-dir", "-cd")):
        for group, options in (pair for pair in pairs if pair[0] in ("experiment", *GROUPS)):
            for option in options.split(","):
                if (path := Path(folder, group, f"{option}.yaml")).is_file():
                    check_for_hydra(path)


def _needs_quotes(key: str, value: str) -> bool:
    if key in ("snr_db", "ebn0_db"):
        return bool(re.fullmatch(r"range\([^()]*\)", value))
    # Hydra's grammar stumbles over brackets and letters beyond ASCII, which paths often have.
    is_path = key.rpartition(".")[2] in (
        "output_dir",
        "path",
        "weights",
        "reference",
        *CORRELATIONS,
    )
    return is_path and bool(re.search(r"[()=~&#]|[^\x00-\x7f]", value)) and not {*value} & {*"'\","}


def _job(config: DictConfig, verbose: bool) -> None:
    from torchlink.cli.launch import launch
    from torchlink.study.plan import make_plan
    from torchlink.study.replot import replot

    register_resolvers()  # a launcher may have moved the job into a new process
    job = HydraConfig.get()
    swept = job.mode == hydra.types.RunMode.MULTIRUN
    raw: Any = OmegaConf.to_container(config)
    by_clock, overrides = is_named_by_clock(raw["output_dir"]), list(job.overrides.task)
    folder = Path(job.runtime.output_dir if swept else str(config.output_dir)).expanduser()
    if by_clock and not swept:
        folder = folder_of_job(folder, overrides)
    if config.task == "selftest":
        from torchlink.cli.selftest import selftest

        selftest(config, overrides, folder)
        return
    if config.task == "plot":
        replot(OmegaConf.to_container(config, resolve=True), folder)
        return
    plan = make_plan(raw, Catalogue.of(job.runtime), overrides, folder)
    if by_clock and plan.config["workers"] == 1:
        require_alone()
    launch(plan, verbose)
