"""Running the checks, each of which may fail by itself."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch

from torchlink._core.checks import require_choice
from torchlink._core.seeds import global_seed
from torchlink.selftest.comparison import Bench
from torchlink.selftest.links import CLOSED_FORMS, MAIN_LINKS
from torchlink.simulation.meter import Row
from torchlink.simulation.pieces import check_cap


def checks(
    device: torch.device | str,
    *,
    dtype: torch.dtype = torch.float32,
    only: Iterable[str] | None = None,
    seed: int = 0,
    max_piece_frames: int | None = None,
) -> Iterator[Row]:
    """Run the checks of ``task=selftest`` one by one.

    Args:
        device: the one under test.
        dtype: its precision. The CPU that it is compared with works in float64.
        only: the names of some checks; by default all.
        seed: of the frames.
        max_piece_frames: the most frames that are worked on at once.

    Returns:
        The rows of ``selftest.csv``. The ``verdict`` of each is ``ok``, or says what is wrong.
    """
    check_cap(max_piece_frames)
    known = CLOSED_FORMS | MAIN_LINKS
    names = list(known if only is None else only)
    for name in names:
        require_choice("only", name, known)
    bench = Bench(torch.device(device), dtype, seed, max_piece_frames)
    return (_check(bench, name) for name in known if name in names)


def run(device: torch.device | str, **options: Any) -> list[Row]:
    """All rows of `checks`.

    Args:
        device: the one under test.
        **options: the other arguments of `checks`.

    >>> [row["verdict"] for row in run("cpu", only=["awgn"])]
    ['ok']
    """
    return list(checks(device, **options))


def _check(bench: Bench, name: str) -> Row:
    if name in CLOSED_FORMS:
        main = CLOSED_FORMS[name]
        compare = bench.against_closed_form
        row = {"check": name, "title": main.title, "against": "closed form"}
    else:
        main = MAIN_LINKS[name]
        compare = bench.against_cpu
        row = {"check": name, "title": main.title, "against": "CPU"}
    try:
        with global_seed("selftest"):  # A network draws its first weights from that generator.
            link = main.build().eval()
        return row | compare(link, main)
    except Exception as error:  # Whatever a driver raises, the other checks still run.
        first_line = next(iter(str(error).splitlines()), "")
        return row | {"verdict": f"{type(error).__name__}: {first_line}"}
