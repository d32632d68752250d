"""The config files: their groups, options, experiments and resolvers."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from torchlink._core.checks import require, require_choice
from torchlink._released.moved import names_moved_from
from torchlink.study.overview import CONFIG_DIR as CONFIG_DIR
from torchlink.study.yaml_files import load_yaml

Config = dict[str, Any]

GROUPS = (
    "mapper", "spreading", "waveform", "channel", "receiver", "detector",
    "csi", "pilots", "slm", "code", "frontend", "pulse", "sync", "tracker", "precoder",
)  # fmt: skip
FLAGS = ("code_index_bits", "shared_channel", "charge_prefix")
ANTENNAS = ("tx_antennas", "rx_antennas")
CORRELATIONS = ("tx_correlation", "rx_correlation")
# The arguments of `Kronecker`, at the values that leave the antennas independent.
UNCORRELATED = {"tx_correlation": 0, "rx_correlation": 0, "direct_ray": "independent"}
OVERLAP = ("overlapping_users", "user_powers_db")
LINK_KEYS = (*GROUPS, *FLAGS, *ANTENNAS, *OVERLAP, *UNCORRELATED, "turbo", "interleave", "weights")
BUDGETS = ("smoke", "quick", "full")


@dataclass
class Catalogue:
    """The folders that Hydra searches, and the option it chose in each group."""

    folders: list[Path]
    choices: dict[str, Any]
    _loaded: dict[tuple[str, str], Config] = field(default_factory=dict)

    @classmethod
    def of(cls, runtime: Any) -> "Catalogue":
        """From the ``runtime`` part of Hydra's own config."""
        folders = [Path(each.path) for each in runtime.config_sources if each.schema == "file"]
        return cls(folders, dict(runtime.choices))

    def options(self, group: str) -> dict[str, Path]:
        files = (file for folder in self.folders[::-1] for file in (folder / group).glob("*.yaml"))
        return {file.stem: file for file in sorted(files, key=lambda file: file.stem)}

    def is_shipped(self) -> bool:
        """Whether the chosen experiment is one of torchlink's own."""
        return (CONFIG_DIR / "experiment" / f"{self.choices.get('experiment')}.yaml").is_file()

    def load(self, group: str, option: str) -> Config:
        if (group, option) not in self._loaded:
            options = self.options(group)
            require_choice(group, option, options)
            self._loaded[group, option] = read_yaml(options[option])
        return self._loaded[group, option]


def read_yaml(path: str | Path) -> Config:
    content = load_yaml(path)
    require(isinstance(content, dict) and bool(content), f"{path}: must hold keys with values")
    return content


def store_experiment(path: str) -> str:
    """Make a user's file an option of ``experiment``, and return its name.

    Beside Hydra's ``defaults`` list, the file may choose an option as a curve does.
    """
    content = read_yaml(path)
    defaults = content.setdefault("defaults", [])
    for group in GROUPS:
        if isinstance(content.get(group), str):
            content[group] = {"use": content[group]}
        if isinstance(content.get(group), dict) and "use" in content[group]:
            defaults.insert(len(defaults), {f"override /{group}": content[group].pop("use")})
    if "_self_" not in defaults:
        defaults.insert(0, "_self_")
    name = re.sub(r"\W", "_", Path(path).stem, flags=re.ASCII) + "_file"
    ConfigStore.instance().store(name, content, group="experiment", package="_global_")
    return name


__getattr__ = names_moved_from(__name__)
