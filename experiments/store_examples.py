"""Run the examples, and store their pictures and the notebook's outputs beside them.

python experiments/store_examples.py [NAME ...]
"""

import argparse
import contextlib
import runpy
import shutil
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

EXAMPLES = Path(__file__).resolve().parent / "examples"


def store(example: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if example.suffix == ".ipynb":
            notebook = nbformat.read(example, as_version=4)
            NotebookClient(notebook, record_timing=False).execute()
            nbformat.write(notebook, example)
        else:
            runpy.run_path(str(example), run_name="__main__")
        [picture] = Path().rglob("*.png")
        shutil.copyfile(picture, example.with_suffix(".png"))


def main() -> None:
    files = sorted([*EXAMPLES.glob("*.py"), *EXAMPLES.glob("*.ipynb")])
    examples = {path.stem: path for path in files}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(examples))
    names = parser.parse_args().names or list(examples)
    if unknown := [name for name in names if name not in examples]:
        parser.error(f"{unknown[0]} is unknown: choose from {', '.join(examples)}")
    for name in names:
        store(examples[name])


if __name__ == "__main__":
    main()
