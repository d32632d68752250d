"""The functions that config files call, as in ``${by_budget:1,2,3}``."""

import math
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchlink._core.checks import require_choice
from torchlink.study.catalogue import BUDGETS
from torchlink.study.job_folders import folder_of_job, is_named_by_clock
from torchlink.study.overview import CONFIG_DIR, list_options


def register_resolvers() -> None:
    for resolver in (by_budget, doppler_bins, list_options, published, sweep_folder):
        OmegaConf.register_new_resolver(resolver.__name__, resolver, replace=True)


def sweep_folder(*, _root_: DictConfig) -> str:
    """The ``output_dir`` of a sweep."""
    raw: Any = OmegaConf.to_container(_root_)
    if not is_named_by_clock(raw["output_dir"]):
        return str(_root_.output_dir)
    # Hydra hands the cache to the sweep's jobs, which may be Slurm jobs with other numbers.
    cache = OmegaConf.get_cache(_root_)["sweep_folder"]
    if not cache:
        cache[()] = str(folder_of_job(Path(_root_.output_dir), raw["hydra"]["overrides"]["task"]))
    return cache[()]


def by_budget(*values: Any, _root_: DictConfig) -> Any:
    require_choice("budget", _root_.budget, BUDGETS)
    return values[BUDGETS.index(_root_.budget)]


def published(name: str) -> str:
    """The path of a shipped file of other people's values, wherever torchlink is installed."""
    return str(CONFIG_DIR / "published" / f"{name}.csv")


def doppler_bins(*, _root_: DictConfig) -> int:
    """The channel's largest Doppler shift in carrier spacings, rounded up; at least 1."""
    from torchlink.study.instantiate import call, own_keys
    from torchlink.study.wrappers import TIMING, construct_part
    from torchlink.waveforms import Grid

    try:
        grid = call("waveform", Grid, {key: _root_.waveform[key] for key in TIMING})
        config: Any = OmegaConf.to_container(_root_.channel, resolve=True)
        config = own_keys("channel", config, keep={"cfo_hz"})
        config.pop("weights", None)
        bins = construct_part("channel", config).max_doppler_hz(grid) / (grid.spacing_khz * 1e3)
    except (TypeError, ValueError, AttributeError, OSError):
        return 1  # the part that owns the faulty key will name it
    return max(1, math.ceil(bins))
