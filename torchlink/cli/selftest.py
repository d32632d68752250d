"""``torchlink task=selftest``: its keys, its table and its exit status."""

import sys
from collections.abc import Iterable
from pathlib import Path

import torch
from omegaconf import DictConfig

from torchlink._core.checks import require, require_choice
from torchlink.selftest import checks
from torchlink.simulation.meter import Row
from torchlink.simulation.tables import write_rows
from torchlink.study.instantiate import checked
from torchlink.study.links import device_of

KEYS = ("task", "device", "dtype", "seed", "only", "max_piece_frames", "output_dir")
LINE = "{:38}{:>9}{:>9}{:>9}{:>12}{:>12}  {}"


def selftest(config: DictConfig, overrides: list[str], folder: Path) -> None:
    """Print each check as it ends, store them all, and exit with status 1 if one has failed."""
    for key in (each.partition("=")[0].lstrip("+~") for each in overrides):
        require(key in KEYS, f"{key} has no effect on task=selftest: use {', '.join(KEYS[1:])}")
    require_choice("dtype", config.dtype, ("float32", "float64"))
    device = device_of(str(config.device))
    pending = checks(
        device,
        dtype=getattr(torch, config.dtype),
        only=_names(config.only),
        seed=checked("seed", config.seed, int),
        max_piece_frames=checked("max_piece_frames", config.max_piece_frames, int | None),
    )
    folder.mkdir(parents=True, exist_ok=True)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU"
    print(f"Testing {name} in {config.dtype}, with PyTorch {torch.__version__}")
    rows: list[Row] = []
    for row in pending:
        if not rows or rows[-1]["against"] != row["against"]:
            print(_heading(row["against"]))
        rows.append(row)
        print(_line(row), flush=True)
    write_rows(folder / "selftest.csv", rows)
    failed = [row["check"] for row in rows if row["verdict"] != "ok"]
    verdict = f"All {len(rows)} checks passed"
    if failed:
        verdict = f"FAILED: {', '.join(failed)}"
    print(f"\n{verdict}. The table is in {folder / 'selftest.csv'}")
    if failed:
        sys.exit(1)


def _names(only: str | Iterable[str] | None) -> list[str] | None:
    if only is None:
        return None
    if isinstance(only, str):
        return [only]
    return list(only)


def _heading(against: str) -> str:
    columns = ("LLRs", "gradient", "bits", "frames/s", "on the CPU")
    if against == "closed form":
        columns = ("BER", "exact", "", "frames/s", "")
    return "\n" + LINE.format(f"Against the {against}", *columns, "").rstrip()


def _line(row: Row) -> str:
    if row["against"] == "closed form":
        results = [*_cells(row, ".2e", "ber", "exact_ber"), ""]
    else:
        results = _cells(row, ".0e", "llr_error", "gradient_error", "differing_bits")
    speeds = _cells(row, ",.0f", "frames_per_s", "cpu_frames_per_s")
    return LINE.format(row["title"], *results, *speeds, row["verdict"])


def _cells(row: Row, number_format: str, *columns: str) -> list[str]:
    return [format(row[column], number_format) if column in row else "" for column in columns]
