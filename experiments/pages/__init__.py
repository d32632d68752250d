"""The pages of docs/ whose numbers come from experiments/results. The templates lie beside this."""

from pathlib import Path

import jinja2

from pages.gallery import gallery
from pages.learning import learning_row
from pages.stored import RESULTS, ROOT, Stored, minus, scientific
from torchlink.simulation.tables import read_rows

__all__ = ["RESULTS", "ROOT", "render_pages"]


def published(experiment: str) -> list[dict]:
    """Other people's values for an experiment."""
    return read_rows(ROOT / "configs" / "published" / f"{experiment}.csv")


def figure(experiment: str, name: str, caption: str) -> str:
    return f"![{caption}](../experiments/results/{experiment}/{name}.png)"


def render_pages() -> dict[Path, str]:
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    environment.globals.update(
        Stored=Stored,
        figure=figure,
        minus=minus,
        published=published,
        scientific=scientific,
        learning_row=learning_row,
        gallery=gallery,
    )
    notice = "<!-- Written by experiments/reproduce.py from experiments/pages/{}: edit that. -->\n"
    return {
        ROOT / "docs" / file.stem: notice.format(file.name)
        + environment.from_string(file.read_text(encoding="utf-8")).render()
        for file in sorted(Path(__file__).parent.glob("*.md.jinja"))
    }
