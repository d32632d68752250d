"""The Hydra application."""

import os
import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchlink.cli.arguments import prepare_arguments
from torchlink.cli.cluster_env import require_single_process
from torchlink.cli.mistakes import one_line_errors, plain_warnings
from torchlink.study.catalogue import (
    CONFIG_DIR,
    Catalogue,
)
from torchlink.study.job_folders import folder_of_job, is_named_by_clock
from torchlink.study.resolvers import register_resolvers


def main() -> None:
    """Compose the config from ``sys.argv``, and carry it out."""
    register_resolvers()
    plain_warnings()
    verbose = os.environ.get("HYDRA_FULL_ERROR") == "1"

    def job(config: DictConfig) -> None:
        # Under any other launcher, the error has to travel back to the submitting process.
        is_local = HydraConfig.get().launcher._target_.endswith("BasicLauncher")
        with one_line_errors(is_local and not verbose):
            _run_job(config, verbose)

    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, so that the wording is ours
    try:
        with one_line_errors(not verbose):
            sys.argv[1:] = prepare_arguments(sys.argv[1:])
            hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(job)()
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        os.environ["HYDRA_FULL_ERROR"] = str(int(verbose))


def _run_job(config: DictConfig, verbose: bool) -> None:
    from torchlink.cli.launch import launch
    from torchlink.study.plan import RECORDING_TASKS, make_plan
    from torchlink.study.replot import replot

    register_resolvers()  # a launcher may have moved the job into a new process
    job = HydraConfig.get()
    is_sweep = job.mode == hydra.types.RunMode.MULTIRUN
    raw: Any = OmegaConf.to_container(config)
    overrides = list(job.overrides.task)
    has_default_folder = is_named_by_clock(raw["output_dir"])
    folder = Path(job.runtime.output_dir if is_sweep else str(config.output_dir)).expanduser()
    if has_default_folder and not is_sweep:
        folder = folder_of_job(folder, overrides)
    if config.task == "selftest":
        from torchlink.cli.selftest import selftest

        selftest(config, overrides, folder)
        return
    if config.task == "plot":
        replot(OmegaConf.to_container(config, resolve=True), folder)
        return
    if config.task in RECORDING_TASKS:
        from torchlink.study.recordings import run_recording_task

        run_recording_task(raw, Catalogue.of(job.runtime), overrides, folder)
        return
    plan = make_plan(raw, Catalogue.of(job.runtime), overrides, folder)
    if has_default_folder and plan.config["workers"] == 1:
        require_single_process()
    launch(plan, verbose)
