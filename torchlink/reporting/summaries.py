"""Tables that are derived from the measured ones."""

import statistics
from collections.abc import Sequence

from torchlink.simulation.statistics import Row

FRONT_CCDF = 1e-3


def rows_over_seeds(rows: list[Row], swept: Sequence[str], seed: str) -> list[Row]:
    """For each point of a curve that was trained several times, how its BER varies with that.

    Args:
        rows: the error rates.
        swept: the columns that the run sweeps.
        seed: the column that tells the trainings apart.
    """
    keys = ["curve", *(key for key in swept if key != seed), "snr_db", "ebn0_db"]
    points: dict[tuple[object, ...], list[Row]] = {}
    for row in rows:
        if seed in row:
            points.setdefault(tuple(row.get(key) for key in keys), []).append(row)
    summaries = []
    for repeats in points.values():
        rates = [row["ber"] for row in repeats]
        if len(rates) > 1:
            point = {key: repeats[0][key] for key in keys if key in repeats[0]}
            summary = {
                "seeds": len(rates),
                "mean_ber": statistics.fmean(rates),
                "std_ber": statistics.stdev(rates),
                "min_ber": min(rates),
                "max_ber": max(rates),
            }
            summaries.append(point | summary)
    return summaries


def front_rows(errors: list[Row], peaks: list[Row], swept: Sequence[str]) -> list[Row]:
    """Each error rate with its curve's PAPR at a CCDF of 1e-3, or as near as the sample reaches.

    Args:
        errors: the rows of the `ber` table.
        peaks: the rows of the `papr` table.
        swept: the columns that the run sweeps.
    """

    def line(row: Row) -> tuple[object, ...]:
        return tuple(row.get(key) for key in ("curve", *swept))

    ordered = sorted((row for row in peaks if row["ccdf"] >= FRONT_CCDF), key=lambda r: -r["ccdf"])
    levels = {line(row): {key: row[key] for key in ("ccdf", "papr_db")} for row in ordered}
    return [row | levels[line(row)] for row in errors if line(row) in levels]
