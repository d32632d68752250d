"""torchlink beside its peers: python experiments/benchmark [--device cuda] [--only llrs fwht]"""

import argparse
import functools
from pathlib import Path

import coding
import compiling
import counting
import detectors
import field
import kernels
import links
import receivers
import resources
import solvers
import torch

from torchlink.simulation.tables import write_rows

RACES = {
    "link": links.end_to_end,
    "training": links.training_step,
    "antennas": links.antennas,
    "coded": links.coded,
    "ldpc": coding.ldpc,
    "lmmse": solvers.lmmse,
    "ep_solver": solvers.ep,
    "growth": solvers.growth,
    "receivers": receivers.costs,
    "mrc": field.mrc,
    "channels": field.channels,
    "llrs": kernels.llrs,
    "compiled": functools.partial(kernels.llrs, compiled=True),
    "compiled_links": compiling.links,
    "ep": detectors.ep,
    "kbest": detectors.kbest,
    "cd_mamp": detectors.cd_mamp,
    "fwht": kernels.fwht,
    "dwt": kernels.dwt,
    "index_ml": kernels.index_ml,
}
EVERYTHING = [*RACES, "resources", "operations"]
# The performance page shows these. The others serve whoever works on those parts.
DEFAULT = [
    "link", "training", "antennas", "coded", "llrs", "ep", "kbest", "fwht", "receivers",
    "resources", "operations",
]  # fmt: skip
LINE = (
    "{work}: {ratio:g}× {peer} ({ratio_low:g} to {ratio_high:g}; {ours_per_s:g} against "
    "{peer_per_s:g} {unit}/s; batches {batches}; {agreement})"
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", nargs="+", choices=EVERYTHING)
    parser.add_argument("--output-dir", type=Path, default=Path("outputs/benchmark"))
    arguments = parser.parse_args()
    device = "cuda:0" if arguments.device == "cuda" else arguments.device
    arguments.output_dir.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    print(f"torch {torch.__version__}, {device}, {torch.get_num_threads()} threads, float32")
    rows = []
    for name in arguments.only or DEFAULT:
        if name == "operations":
            counted = []
            for row in counting.rows():
                print(", ".join(f"{key} {value}" for key, value in row.items()), flush=True)
                counted.append(row)
            write_rows(arguments.output_dir / "operations.csv", counted)
            continue
        if name == "resources":
            used = []
            for what, value, unit in resources.measurements(device):
                print(f"{what}: {value} {unit}", flush=True)
                used.append({"what": what, "value": value, "unit": unit})
            write_rows(arguments.output_dir / "resources.csv", used)
            continue
        with torch.set_grad_enabled(name == "training"):
            for race in RACES[name](device):
                rows.append(race.run())
                print(LINE.format(**rows[-1]), flush=True)
                write_rows(arguments.output_dir / "speed.csv", rows)


if __name__ == "__main__":
    main()
