"""The shipped configs, listed without Hydra or PyTorch, so that ``--help`` is instant."""

import re
from pathlib import Path
from typing import Any

import yaml

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package in a wheel, beside it in a clone.
CONFIG_DIR = (
    _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
)


def help_text() -> str:
    template = _load(CONFIG_DIR / "config.yaml")["hydra"]["help"]["template"]
    return re.sub(r"\$\{list_options:(\w+)}", lambda match: list_options(match[1]), template)


def list_options(group: str) -> str:
    files = sorted((CONFIG_DIR / group).glob("*.yaml"), key=lambda file: file.stem)
    if group != "experiment":
        return ", ".join(file.stem for file in files)
    width = max(len(file.stem) for file in files)
    return "\n".join(f"  {file.stem:{width}}  {_load(file)['description']}" for file in files)


def _load(path: Path) -> Any:
    return yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
