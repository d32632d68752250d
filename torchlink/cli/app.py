"""The Hydra application, and the translation of mistakes into one line."""

import os
import re
import sys
import warnings
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchlink.cli.catalogue import (
    CONFIG_DIR,
    Catalogue,
    explain,
    register_resolvers,
    store_experiment,
)

USER_ERRORS = (ValueError, OSError, FloatingPointError, HydraException, OmegaConfBaseException)


def main() -> None:
    """Run the command in ``sys.argv``. ``HYDRA_FULL_ERROR=1`` brings back the tracebacks."""
    verbose = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, so that the wording is ours
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    register_resolvers()
    try:
        sys.argv[1:] = _prepare(sys.argv[1:])
        hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(_job)()
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)
    except USER_ERRORS as error:
        if verbose:
            raise
        print(f"error: {explain(error, sys.argv[1:])}", file=sys.stderr)
        sys.exit(2)
    finally:
        if not verbose:
            del os.environ["HYDRA_FULL_ERROR"]


def _prepare(arguments: list[str]) -> list[str]:
    """Let ``experiment=`` take a path, and ``snr_db=range(...)`` mean points of one curve."""
    prepared = []
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key == "experiment" and value.lower().endswith((".yaml", ".yml")):
            argument = f"experiment={store_experiment(value)}"
        elif _needs_quotes(key, value):
            argument = f"{key}='{value}'"
        prepared.append(argument)
    return prepared


def _needs_quotes(key: str, value: str) -> bool:
    if key in ("snr_db", "ebn0_db"):
        return bool(re.fullmatch(r"range\([^()]*\)", value))
    # Hydra's grammar stumbles over brackets and letters beyond ASCII, which paths often have.
    is_path = key.rpartition(".")[2] in ("output_dir", "path", "weights", "reference")
    return is_path and bool(re.search(r"[()=~&#]|[^\x00-\x7f]", value)) and not {*value} & {*"'\","}


def _job(config: DictConfig) -> None:
    from torchlink.cli.launch import launch
    from torchlink.cli.plan import make_plan
    from torchlink.cli.replot import replot

    register_resolvers()  # a launcher may have moved the job into a new process
    job = HydraConfig.get()
    swept = job.mode == hydra.types.RunMode.MULTIRUN
    folder = Path(job.runtime.output_dir if swept else str(config.output_dir)).expanduser()
    if config.task == "plot":
        return replot(OmegaConf.to_container(config, resolve=True), folder)
    sources = [Path(each.path) for each in job.runtime.config_sources if each.schema == "file"]
    catalogue = Catalogue(sources, dict(job.runtime.choices))
    return launch(
        make_plan(OmegaConf.to_container(config), catalogue, list(job.overrides.task), folder)
    )
