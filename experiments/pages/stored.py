"""The stored tables of an experiment, and their numbers as text."""

import re
from pathlib import Path

from torchlink.reporting import FigureSpec
from torchlink.reporting.gains import gain_rows
from torchlink.simulation.tables import read_rows

ROOT = Path(__file__).resolve().parents[2]
RESULTS = ROOT / "experiments" / "results"


def scientific(value: float) -> str:
    return re.sub(r"e([-+])0*(\d)", r"e\1\2", f"{value:.2e}").replace("e+", "e") if value else "0"


class Stored:
    """One table of a stored run. Keyword arguments select rows by the last part of a column."""

    def __init__(self, experiment: str, table: str = "results") -> None:
        self.all = read_rows(RESULTS / experiment / f"{table}.csv")

    def rows(self, curve: str, **where: object) -> list[dict]:
        def fits(row: dict) -> bool:
            short = {key.rpartition(".")[2]: value for key, value in row.items()}
            return row["curve"] == curve and all(short.get(k) == v for k, v in where.items())

        return list(filter(fits, self.all))

    def row(self, curve: str, **where: object) -> dict:
        [row] = self.rows(curve, **where)
        return row

    def rate(self, curve: str, column: str = "ber", **where: object) -> str:
        """2.30e-3 (2.09–2.55): the ends of the interval share the exponent."""
        row = self.row(curve, **where)
        if f"{column}_high" not in row:
            return scientific(row[column])
        if not row[column]:
            return f"no errors (< {scientific(row[f'{column}_high'])})"
        text = scientific(row[column])
        low, high = (
            row[f"{column}_{end}"] / 10 ** int(text.partition("e")[2]) for end in ("low", "high")
        )
        return f"{text} ({low:.2f}–{high:.2f})"

    def first_under(self, curve: str, ber: float, column: str, **where: object) -> object:
        """The lowest value of a column at which the BER is at most `ber`."""
        values = (row[column] for row in self.rows(curve, **where) if row["ber"] <= ber)
        return min(values, default="never")

    def papr(self, curve: str, ccdf: float, **where: object) -> str:
        return "{papr_db:.2f} ({papr_db_low:.2f}–{papr_db_high:.2f})".format(
            **self.row(curve, ccdf=ccdf, **where)
        )

    def mean_papr(self, curve: str, **where: object) -> float:
        return self.row(curve, ccdf=0.1, **where)["mean_papr_db"]

    def needs(self, curve: str, level: float, **where: object) -> str:
        return self._decibels("needs_db", curve, curve, level, where)

    def gain(self, curve: str, over: str, level: float, **where: object) -> str:
        return self._decibels("gain_db", curve, over, level, where)

    def _decibels(self, column: str, curve: str, over: str, level: float, where: dict) -> str:
        rows = [row for name in dict.fromkeys((curve, over)) for row in self.rows(name, **where)]
        data, x = ("papr", "papr_db") if "ccdf" in rows[0] else ("ber", "ebn0_db")
        result = gain_rows(rows, FigureSpec(data, x, gain={"at": level, "over": over}), [])[0]
        value, low, high = (result.get(column + end) for end in ("", "_low", "_high"))
        if value is None:
            return "not reached"
        ends = "" if low is None or high is None else f" ({low:.1f} to {high:.1f})"
        return minus(f"{value:.1f} dB{ends}")


def minus(text: str) -> str:
    """Numbers with a true minus sign, and no sign before a zero."""
    return re.sub(r"[-+](0\.0+)(?!\d)", r"\1", text).replace("-", "−")
