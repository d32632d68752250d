"""Points from elsewhere, such as a paper's figure, to draw beside ours."""

from pathlib import Path

from torchlink._files import read_table
from torchlink.reporting.figure import FigureSpec
from torchlink.simulation.monte_carlo import Row


def read_reference(path: str | Path, specs: list[FigureSpec]) -> list[Row]:
    """Rows from a CSV file with the x and y columns of some figure, and optionally ``curve``."""

    def spelling(name: str) -> str:
        return name.replace(".", "_").lower()

    def aliased(columns: list[str]) -> list[str]:
        return ["ebn0_db" if name == "eb_n0_db" else name for name in columns]

    wanted = [(spec.x_column, y) for spec in specs for y in spec.y_columns]
    table = read_table(
        path,
        lambda columns: any({*map(spelling, pair)} <= {*aliased(columns)} for pair in wanted),
        "the columns " + " or ".join(dict.fromkeys(f"{x},{y}" for x, y in wanted)),
    )
    table.columns[:] = aliased(table.columns)
    names = {name for pair in wanted for name in pair} | {s.panels for s in specs if s.panels}
    values = {
        name: table.numbers(spelling(name)) for name in names if spelling(name) in table.columns
    }
    curves = table.texts("curve") if "curve" in table.columns else [""] * len(table.rows)
    return [
        {
            "curve": f"{curve or Path(path).stem} (reference)",
            "stopped_by": "reference",
            **{name: column[index] for name, column in values.items()},
        }
        for index, curve in enumerate(curves)
    ]
