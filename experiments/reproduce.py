"""Run the experiments, store their tables and figures, and write the pages that quote them.

    python experiments/reproduce.py                 # everything
    python experiments/reproduce.py slm_papr        # some experiments
    python experiments/reproduce.py --pages-only    # from the stored tables

Runs are kept in outputs/reproduce, so an interrupted command goes on where it stopped.
"""

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from pages import RESULTS, ROOT, render_pages

from torchlink.simulation.tables import read_rows, write_rows

STORED = ("*.csv", "*.png", "run.json", "weights.pt", "matrices.npy", "codebooks.npy")
# Its stored results describe torchlink/pretrained, so it runs only by name: then copy its weights.
SHIPPED = "pretrain_detector"


@contextlib.contextmanager
def counting_time(table: Path, budget: str) -> Iterator[None]:
    """Add the CPU time of child processes to a table, so that a resumed run counts all of it."""
    before = os.times()
    try:
        yield
    finally:
        after = os.times()
        seconds = after.children_user - before.children_user
        seconds += after.children_system - before.children_system
        if table.exists():
            seconds += read_rows(table)[0]["cpu_seconds"]
        if table.parent.exists():
            write_rows(table, [{"budget": budget, "cpu_seconds": round(seconds)}])


def run_and_store(name: str, budget: str) -> None:
    folder = ROOT / "outputs" / "reproduce" / budget / name
    settings = f"experiment={name}", f"budget={budget}", f"output_dir={folder.relative_to(ROOT)}"
    with counting_time(folder / "time.csv", budget):
        subprocess.run([sys.executable, "-m", "torchlink", *settings], check=True, cwd=ROOT)
    shutil.rmtree(RESULTS / name, ignore_errors=True)
    (RESULTS / name).mkdir(parents=True)
    for pattern in STORED:
        for file in folder.glob(pattern):
            shutil.copy(file, RESULTS / name)
    record = RESULTS / name / "run.json"  # it names the files that were read
    record.write_text(record.read_text("utf-8").replace(f"{ROOT}/", ""), "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("experiments", nargs="*")
    parser.add_argument("--budget", choices=["quick", "full"], default="quick")
    parser.add_argument("--pages-only", action="store_true")
    arguments = parser.parse_args()
    configs = Path(ROOT, "configs", "experiment").glob("*.yaml")
    every = sorted({file.stem for file in configs} - {SHIPPED})
    for name in [] if arguments.pages_only else arguments.experiments or every:
        run_and_store(name, arguments.budget)
    for path, text in render_pages().items():
        path.write_text(text, encoding="utf-8")
        print(f"wrote {path.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
