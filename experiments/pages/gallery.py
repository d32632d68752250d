"""The entries of the gallery, from gallery.yaml and the stored runs."""

import re
from pathlib import Path
from typing import NamedTuple

import yaml

from pages.stored import RESULTS
from torchlink.simulation.tables import read_rows

PAGES = Path(__file__).parent


class Entry(NamedTuple):
    name: str
    question: str
    picture: str
    command: str
    notes: str


def gallery() -> dict[str, list[Entry]]:
    sections = yaml.safe_load((PAGES / "gallery.yaml").read_text("utf-8"))
    return {
        title: [_entry(name, *described) for name, described in experiments.items()]
        for title, experiments in sections.items()
    }


def _entry(name: str, question: str, picture: str) -> Entry:
    command = f"torchlink experiment={name}"
    notes = []
    if (table := RESULTS / name / "time.csv").exists():
        [run] = read_rows(table)
        if "cpu_seconds" in run:
            notes.append(_duration(run["cpu_seconds"]))
        if run["budget"] != "quick":
            command += f" budget={run['budget']}"
    if page := _page_of(name):
        notes.append(f"[discussion]({page})")
    notes.append(f"[tables](../experiments/results/{name})")
    return Entry(name, question, picture, command, " · ".join(notes))


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min"


def _page_of(name: str) -> str | None:
    """The page of the manual that gives the experiment's command."""
    for template in sorted(PAGES.glob("*.md.jinja")):
        if re.search(rf"experiment=(\w+,)*{name}\b", template.read_text("utf-8")):
            return template.stem
    return None
