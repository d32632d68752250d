"""What several test files share: the implementations of each interface, and ways to run them."""

import contextlib
import csv
import io
import itertools
import math
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import torch
from torchlink.cli.catalogue import CONFIG_DIR, read_yaml
from torchlink.cli.construct import locate

import torchlink as tl
from torchlink import channels, mapping, receivers
from torchlink.cli import main
from torchlink.simulation import simulate_ber
from torchlink.waveforms import MatrixWaveform

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
SMALL = {"size": 16, "cp": 15, "blocks": 4}


def configured(group):
    """The classes that a config group names, so that a new YAML file joins the contract tests."""
    files = sorted((CONFIG_DIR / group).glob("*.yaml"))
    return {file.stem: locate(group, read_yaml(file)["_target_"]) for file in files}


# The flat waveform has neither a size nor a prefix; tests/waveforms/test_flat.py covers it.
# `NOT_UNITARY` has the two others.
BLOCK_WAVEFORMS = {
    name: kind
    for name, kind in configured("waveform").items()
    if name not in ("flat", "gfdm", "matrix")
}
WAVEFORMS = {name: lambda kind=kind: kind(**SMALL) for name, kind in BLOCK_WAVEFORMS.items()} | {
    "ofdm_guard": lambda: tl.OFDM(**SMALL, guard=4),
    "wht_before_guard": lambda: tl.WHTOFDM(**SMALL, wht="before", guard=4),
    "otfs_isfft": lambda: tl.OTFS(**SMALL, form="isfft"),
    "sc_fdma_dft": lambda: tl.SCFDMA(**SMALL, transform="dft", users=4, allocation="localised"),
    "sc_fdma_db2": lambda: tl.SCFDMA(**SMALL, wavelet="db2", levels=2, users=1),
}


def random_matrix(size, symbols):
    """Gaussian, with columns whose energies span 6 dB."""
    entries = np.random.RandomState(size * symbols).randn(size, symbols, 2) @ [1, 1j]
    return entries * np.logspace(0, -0.3, symbols)


NOT_UNITARY = {
    "gfdm": lambda: tl.GFDM(**SMALL, roll_off=0.9),
    "gfdm_guard": lambda: tl.GFDM(**SMALL, prototype="rrc", guard=1),
    "matrix_tall": lambda: MatrixWaveform(random_matrix(16, 8), 15, 4),
    "matrix_wide": lambda: MatrixWaveform(random_matrix(16, 20), 15, 4),
}


def alist_of(checks):
    """The text of an alist file, with its lists filled up with zeros."""
    sides = [[np.flatnonzero(each) + 1 for each in side] for side in (checks.T, checks)]
    weights = [[len(each) for each in side] for side in sides]
    lines = [map(len, sides), map(max, weights), *weights]
    for side, counts in zip(sides, weights, strict=True):
        lines += [np.pad(each, (0, max(counts) - len(each))) for each in side]
    return "".join(" ".join(map(str, line)) + "\n" for line in lines)


def spread(n, k, order, count, spreading=None, **options):
    spreading = spreading or mapping.GramSchmidt()
    return tl.IndexMapper(n, k, order, num_matrices=count, spreading=spreading, **options)


MAPPERS = {
    **{f"qam{order}": lambda order=order: tl.QAM(order) for order in (2, 4, 8, 16, 32, 64, 1024)},
    "qam_trainable": lambda: tl.QAM(16, trainable=True),
    "psk8": lambda: tl.PSK(8),
    "apsk16": lambda: tl.APSK(16),
    "im": lambda: tl.IndexMapper(4, 2, 4),
    "im_off": lambda: tl.IndexMapper(4, 1, 8, mapping="off", constellation="psk", interleaved=True),
    "im_reed_muller": lambda: tl.IndexMapper(8, 4, 2, patterns="reed_muller"),
    "spim": lambda: spread(4, 2, 16, 1, rule="two_stage"),
    "smim": lambda: spread(4, 4, 4, 4, rule="two_stage"),
    "jmsim": lambda: spread(4, 1, 8, 8),
    "jmsim_two_active": lambda: spread(4, 2, 4, 4, rule="smld", patterns="lexicographic"),
    "dispersion": lambda: spread(4, 3, 16, 2, mapping.Dispersion(trials=2, samples=8), rule="mld"),
    "learned": lambda: spread(4, 2, 4, 2, mapping.Learned()),
}
CHANNELS = {
    "awgn": tl.AWGN,
    "rayleigh": lambda: tl.Rayleigh(3),
    "tdl_still": lambda: tl.TDL("A", speed_kmh=0),
    "tdl_fast": lambda: tl.TDL("C", speed_kmh=500),
    "tdl_los": lambda: tl.TDL("D", speed_kmh=300),
    "profile": lambda: channels.DelayProfile([0, 400, 900], [1, 0.5, 0.2]),
    "measured": lambda: channels.MeasuredTaps(torch.randn(500, 4, dtype=torch.cfloat)),
}
DETECTORS = {
    name: kind
    for name, kind in configured("detector").items()
    if name not in ("per_user", "mp", "mpa", "mrc", "ml")
} | {
    "graph_ep": lambda: tl.GraphEP(4, 4),
    "zf": lambda: tl.OneTap("zf"),
    "banded": lambda: tl.CDMAMP(bandwidth=64, memory=False),
}


def each(implementations):
    return pytest.mark.parametrize("make", implementations.values(), ids=implementations)


def slow(*values, id=None):
    """A case that only `make test-slow` runs, since quicker ones cover the same code."""
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


def covering(**axes):
    """Parametrise over all combinations of the axes, each a dict of values by their names.

    `make test` runs those in which the values of the shortest axis take turns, and
    `make test-slow` the others. So every value runs, and with three axes every pair of values.
    """
    period = min(len(axis) for axis in axes.values())
    cases = []
    for combination in itertools.product(*(enumerate(axis.items()) for axis in axes.values())):
        places, items = zip(*combination, strict=True)
        names, values = zip(*items, strict=True)
        case = pytest.param if sum(places) % period == 0 else slow
        cases.append(case(*values, id="-".join(names)))
    return pytest.mark.parametrize(tuple(axes), cases)


def noise(*shape, dtype=torch.cfloat):
    return torch.randn(*shape, dtype=dtype)


def assert_close(actual, expected, tolerance=1e-4):
    expected = torch.as_tensor(expected).to(actual.dtype)
    torch.testing.assert_close(actual, expected.expand_as(actual), atol=tolerance, rtol=tolerance)


def assert_mean(samples, expected, slack=0.0):
    """Within four standard errors along the first axis."""
    error = 4 * samples.std(0) / math.sqrt(len(samples))
    assert ((samples.mean(0) - torch.as_tensor(expected)).abs() <= error + slack).all()


def assert_rate(link, expected, *, column="ber", slack=0.0, precision=0.1, **point):
    """Within two half-widths (four standard errors), plus the relative ``slack`` of a reference."""
    points = {axis: [value] for axis, value in point.items()}
    [row] = simulate_ber(link, **points, precision=precision, max_frames=10**6)
    width = row[f"{column}_high"] - row[f"{column}_low"]
    assert abs(row[column] - expected) <= width + slack * expected, row


def per_user_link():
    return tl.Link(tl.QAM(), tl.SCFDMA(**SMALL), tl.Rayleigh(3), receivers.PerUser())


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def cli(*arguments, folder=None):
    """Run the command in this process; arguments are split at spaces unless they are paths."""
    words = [w for a in arguments for w in (a.split() if "/" not in a else [a])]
    words += [f"output_dir={folder}"] if folder else []
    out, err, status = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["torchlink", *words]),
        # Hydra composes the whole config once more only to read hydra.mode, which no test sets.
        mock.patch("hydra._internal.hydra.Hydra.get_mode", return_value=None),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            status = stop.code
    return Outcome(status, out.getvalue(), err.getvalue())


def run(*arguments, folder):
    outcome = cli(*arguments, folder=folder)
    assert outcome.status == 0, outcome.err
    return table(folder)


def refused(*arguments, folder):
    """The one line of a command that fails."""
    outcome = cli(*arguments, folder=folder)
    assert outcome.status == 2
    [line] = outcome.err.splitlines()
    return line


def table(folder, name="results.csv"):
    with (folder / name).open() as file:
        return list(csv.DictReader(file))


def counts(rows):
    return [
        (row["curve"], row["snr_db"], row["frames"], row["bit_errors"], row["ber_high"])
        for row in rows
    ]


def frame_matrix(operator):
    """G of whole frames, from nothing but apply."""
    shape = operator.waveform.blocks, operator.symbols
    units = torch.eye(shape[0] * shape[1], dtype=torch.cdouble).view(-1, 1, *shape)
    return operator.apply(units).flatten(-2).movedim(0, -1)


def all_labels(mapper):
    width = mapper.bits_per_group
    return (torch.arange(2**width)[:, None] >> torch.arange(width).flip(0) & 1).bool()


def exact(mapper):
    """In double precision, with matrices that are unitary to that precision."""
    mapper = mapper.double()
    matrices = getattr(mapper, "matrices", None)
    if matrices is not None and matrices.unitary:
        left, _, right = torch.linalg.svd(torch.view_as_complex(matrices.start))
        matrices.start = torch.view_as_real(left @ right)
    return mapper


def sionna():
    """``sionna.phy``. It needs more than the lowest versions, where its tests are skipped."""
    return pytest.importorskip("sionna.phy", exc_type=ModuleNotFoundError)
