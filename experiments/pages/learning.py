"""A row of the table "When does learning help?", from an experiment's stored tables."""

from statistics import fmean

from pages.stored import RESULTS, Stored, minus

UNKNOWN = "not recorded"


def learning_row(
    task: str,
    baseline: str,
    experiment: str,
    curve: str,
    *,
    over: str | None = None,
    gain: str | None = None,
    seeds: str | None = None,
    training: str | None = None,
    run_time: str | None = None,
    **where: object,
) -> str:
    """One line of Markdown.

    Args:
        task: what is learned and how it is judged, with a link to the details.
        baseline: the strongest method that is not learned, in words.
        experiment: has a figure with a `gain` over that baseline.
        curve: the trained one.
        over: the baseline's curve, if the figures give `curve` several references.
        gain, seeds, training, run_time: text for a cell that the stored tables cannot fill.
        where: selects among the values of a sweep, as for `Stored`.
    """
    if gain is None or seeds is None:
        row = _gain_row(experiment, curve, over, where)
        over = row["reference"]
        gain = gain or _gain(row)
        seeds = seeds or _range_over_seeds(row)
    training = training or _training(experiment, curve)
    run_time = run_time or _run_time(experiment, curve, over, where)
    return f"| {task} | {baseline} | {gain} | {seeds} | {training} | {run_time} |"


def _gain_row(experiment: str, curve: str, over: str | None, where: dict) -> dict:
    if over is not None:
        where = where | {"reference": over}
    if (RESULTS / experiment / "mean_gains.csv").exists():
        means = Stored(experiment, "mean_gains")
        if means.rows(curve, **where):
            return means.row(curve, **where)
    return Stored(experiment, "gains").row(curve, **where)


def _gain(row: dict) -> str:
    text = minus("{gain_db:+.2f} ({gain_db_low:+.2f} to {gain_db_high:+.2f})".format(**row))
    if row["gain_db_low"] <= 0 <= row["gain_db_high"]:
        return f"{text}, a tie"
    return text


def _range_over_seeds(row: dict) -> str:
    if "seeds" not in row:
        return "one seed"
    return minus("{gain_db_min:+.2f} to {gain_db_max:+.2f}".format(**row))


def _training(experiment: str, curve: str) -> str:
    if not (RESULTS / experiment / "cost.csv").exists():
        return UNKNOWN
    rows = Stored(experiment, "cost").rows(curve)
    seconds = fmean(row["cpu_seconds"] for row in rows)
    return f"{rows[0]['parameters']:,}; {seconds:,.0f} s"


def _run_time(experiment: str, curve: str, over: str | None, where: dict) -> str:
    results = Stored(experiment)
    own, base = (
        fmean(row["ms_per_frame"] for row in results.rows(name, **where)) for name in (curve, over)
    )
    return f"{own / base:.2g}×"
