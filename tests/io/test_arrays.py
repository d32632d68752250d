"""Measured responses and matrices, in the forms that arrays come in."""

import json
import pickle
import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, cli, spread

import torchlink as tl
from torchlink.channels import MeasuredPaths, load_channel
from torchlink.io.any_format import read_contents
from torchlink.io.readings import collected_readings
from torchlink.mapping import MatrixFile, make_codebook
from torchlink.waveforms import Grid

GRID = Grid(size=16, cp=15, blocks=2)
SAMPLE_S = 1 / GRID.sample_rate_hz


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


TAPS = gaussian(5, 3) * [1, 0.5, 0.2]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("arrays")


def cell(items):
    cells = np.empty((1, len(items)), object)
    for place, item in enumerate(items):
        cells[0, place] = item
    return cells


def save_v73(path, variables):
    """As MATLAB lays it out: transposed, with cells as references, behind a header of 512 bytes."""

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, inner in value.items():
                store(node, key, inner)
        elif value.dtype == object:
            refs = [store(hidden, str(len(hidden)), each).ref for each in value.ravel()]
            node = group.create_dataset(name, data=np.array(refs)[:, None], dtype=h5py.ref_dtype)
            kind = "cell"
        else:
            stored = np.ascontiguousarray(np.atleast_2d(value).T)
            parts = stored.view([("real", float), ("imag", float)]) if value.imag.any() else stored
            node, kind = group.create_dataset(name, data=parts), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        hidden = file.create_group("#refs#")
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            file[f"run/{name}"] = value


def save_json(path, variables):
    path.write_text(
        json.dumps(
            {
                k: {"re": v.real.tolist(), "im": v.imag.tolist()} if v.imag.any() else v.tolist()
                for k, v in variables.items()
            }
        )
    )


SAVERS = {
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "a.mat": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": save_v73,
    "a.h5": save_hdf5,
    "a.json": save_json,
}


def saved(folder, name="a.npz", **variables):
    SAVERS[name](folder / name, variables)
    return folder / name


def taps_of(path, **keys):
    return torch.view_as_complex(load_channel(path, normalise=False, **keys).responses)


@pytest.mark.parametrize("name", SAVERS)
@given(data=st.data())
def test_any_format_and_order_of_axes_gives_the_same_taps(folder, name, data):
    sizes = {"responses": 3, "rx": data.draw(st.integers(1, 2)), "tx": 2, "taps": 4}
    array = wanted = gaussian(*sizes.values(), seed=data.draw(st.integers(0, 99)))
    domain = data.draw(st.sampled_from(["time", "frequency", "frequency_centred"]))
    if domain != "time":
        array = np.fft.fft(array, data.draw(st.sampled_from([9, 16])))
        array = np.fft.fftshift(array, -1) if domain == "frequency_centred" else array
    axes = list(sizes)
    if data.draw(st.booleans()):
        array, axes = np.stack([array.real, array.imag], -1), [*axes, "re_im"]
    order = data.draw(st.permutations(range(len(axes))))
    path = saved(folder, name, h=array.transpose(order), fc=np.array(28e9))
    found = taps_of(path, axes=[axes[place] for place in order], domain=domain)
    assert_close(found, wanted.reshape(-1, 4))


@pytest.mark.parametrize("name", ["a.mat", "v73.mat"])
@pytest.mark.parametrize(
    ("variables", "variable"),
    [
        ({"h": cell([row[:, None] for row in TAPS]), "ts": np.array(1e-7)}, None),
        ({"meas": {"h": TAPS, "fc": np.array(3.5e9)}, "n": np.array(5.0)}, None),
        ({"a": {"b": {"h": TAPS, "noise": TAPS[::-1]}}}, "a.b.h"),
        ({"a": {"h": TAPS}, "b": {"h": TAPS[::-1]}}, "a"),
        ({"runs": cell([{"h": row, "x": np.array(1.5)} for row in TAPS])}, "runs.h"),
        ({"both": cell([TAPS, np.array(7.68e6)])}, None),
        ({"h_re": TAPS.real, "h_im": TAPS.imag}, None),
        ({"hReal": TAPS.real, "hImag": TAPS.imag}, "h"),
        ({"h": np.stack([TAPS.real, TAPS.imag])}, None),
    ],
)
def test_cells_structs_and_parts(folder, name, variables, variable):
    assert_close(taps_of(saved(folder, name, **variables), variable=variable), TAPS)


def test_short_cells_are_padded_and_the_rest_is_named(folder):
    path = saved(folder, "a.mat", h=cell([TAPS[0], TAPS[1, :2]]), ts=1e-7)
    with collected_readings() as readings, pytest.warns(UserWarning, match="sample_rate_hz"):
        found = taps_of(path, waveform=tl.OFDM())
    assert_close(found, TAPS[:2] * [[1, 1, 1], [1, 1, 0]])
    assert "padded" in readings[0].line and readings[0].line.endswith("not used: ts=1e-07")


@pytest.mark.parametrize(
    ("cell_form", "delimiter", "header"),
    [
        ("{0.real}{0.imag:+}i", ",", ""),
        (" ({0.real:e}{0.imag:+e}j)", " ", "# office\n"),
        ("{0.real} + {0.imag}i", "\t", "h0\th1\th2\n"),
        ("{0.real},{0.imag}", ",", "re0,im0,re1,im1,re2,im2\n"),
    ],
)
def test_complex_text(folder, cell_form, delimiter, header):
    lines = [delimiter.join(map(cell_form.format, row)) for row in TAPS]
    (folder / "a.txt").write_text(header + "\n".join(lines))
    assert_close(taps_of(folder / "a.txt"), TAPS)


def test_long_rows_of_numpys_text(folder):
    taps = gaussian(2, 200) * 0.9 ** np.arange(200)
    np.savetxt(folder / "a.txt", taps)
    assert_close(taps_of(folder / "a.txt"), taps)


def test_one_response_in_columns_of_text(folder):
    rows = [f"{place},{tap.real},{tap.imag}" for place, tap in enumerate(TAPS[0])]
    (folder / "a.csv").write_text("\n".join(["tap,Real,Imag", *rows]))
    assert_close(taps_of(folder / "a.csv"), TAPS[:1])
    bins = np.fft.fftshift(np.fft.fft(TAPS[0], 8))
    rows = [f"{1e9 + 1e5 * place},{each}" for place, each in enumerate(bins)]
    for header, words in (("", "beside complex"), ("freq_hz,S21", "domain=frequency_centred")):
        (folder / "a.csv").write_text("\n".join([header, *rows]))
        with pytest.raises(ValueError, match=words):
            load_channel(folder / "a.csv")
    assert_close(taps_of(folder / "a.csv", domain="frequency_centred"), TAPS[:1])


@pytest.mark.parametrize(
    ("variables", "keys", "words"),
    [
        ({"h": TAPS.real[:, :2]}, {}, r"axes=\[taps,re_im\]"),
        ({"h": np.fft.fft(TAPS, 32)}, {}, "domain=frequency"),
        ({"h": gaussian(3, 4, 5)}, {}, "name its axes"),
        ({"h": TAPS}, {"axes": ["taps"]}, "a name for each"),
        ({"h": TAPS}, {"axes": ["time", "taps"]}, "time_step_s"),
        ({"h": TAPS}, {"time_step_s": 1e-3}, "remove time_step_s"),
        ({"h": TAPS}, {"power_unit": "db"}, "remove power_unit"),
        ({"h": TAPS}, {"variable": "g"}, "no array g"),
        ({"a": TAPS, "tau": np.array([0, 30, 70])}, {}, "delay_unit=ns"),
        ({"a": TAPS, "tau": np.arange(4) * 1e-8}, {}, "does not fit"),
        ({"h": np.array([0, -3, -8])}, {}, "looks like a delay profile"),
        ({"h": np.array([{}]), "fs": np.array(1e6)}, {}, "Python objects"),
    ],
)
def test_refusals_name_the_key(folder, variables, keys, words):
    with pytest.raises(ValueError, match=rf"a\.npz.*{words}"):
        load_channel(saved(folder, **variables), **keys)


def test_doubtful_sets_warn(folder):
    with pytest.warns(UserWarning, match=r"axes=\[taps,responses\]"):
        load_channel(saved(folder, h=(gaussian(40, 4) * [1, 0.5, 0.2, 0.1]).T))
    with pytest.warns(UserWarning, match="2 of 5 responses are zero"):
        load_channel(saved(folder, h=TAPS * [[1], [0], [1], [0], [1]]))
    late = saved(folder, h=np.pad(TAPS, ((0, 0), (40, 9))))
    with pytest.warns(UserWarning, match=r"40 samples.*remove_delay"):
        tl.Link(tl.QAM(), tl.OFDM(), load_channel(late), tl.OneTap())
    assert_close(taps_of(late, remove_delay=True), TAPS)


def test_wrong_formats_are_named(folder):
    torch.save(torch.ones(2), folder / "a.pt")
    (folder / "a.pkl").write_bytes(pickle.dumps(TAPS))
    (folder / "octave.mat").write_text("# Created by Octave 9\n# name: h\n 1 2\n")
    for name, words in {"a.pt": "PyTorch", "a.pkl": "pickle", "octave.mat": "with -v7"}.items():
        with pytest.raises(ValueError, match=words):
            load_channel(folder / name)


@pytest.mark.parametrize("kind", ["link", "storage", "virtual"])
def test_hdf5_reads_nothing_outside_itself(folder, kind):
    other = str(saved(folder, "a.h5", h=TAPS.real))
    with h5py.File(folder / "b.h5", "w") as file:
        if kind == "link":
            file["h"], file["soft"] = h5py.ExternalLink(other, "/run"), h5py.SoftLink("/h/h")
        elif kind == "storage":
            file.create_dataset("h", (8,), "u1", external=[(other, 0, 8)])
        else:
            layout = h5py.VirtualLayout(TAPS.shape, float)
            layout[:] = h5py.VirtualSource(other, "run/h", TAPS.shape)
            file.create_virtual_dataset("h", layout)
        file["fs"] = 1e6
    with pytest.raises(ValueError, match="another file"):
        load_channel(folder / "b.h5")


def test_limits_hold_before_anything_is_unpacked(folder):
    with h5py.File(folder / "huge.h5", "w") as file:
        file.create_dataset("h", (2**20, 2**20), complex, compression="gzip")
    with h5py.File(folder / "loop.h5", "w") as file:
        file["again"] = file
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    header = b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed))
    (folder / "huge.mat").write_bytes(header + packed)
    with (folder / "huge.npy").open("wb") as file:
        stated = {"descr": "<c16", "fortran_order": False, "shape": (2**40,)}
        np.lib.format.write_array_header_1_0(file, stated)
    (folder / "deep.json").write_text("[" * 5000 + "]" * 5000)
    for name in ("huge.h5", "loop.h5", "huge.mat", "huge.npy", "deep.json"):
        with pytest.raises(ValueError, match=rf"{name}.*limit"):
            read_contents(folder / name)


def test_another_sample_rate_keeps_the_response_within_the_band(folder):
    rate, taps = 3.3 * GRID.sample_rate_hz, gaussian(7)
    keys = {"sample_rate_hz": rate, "normalise": False, "min_lag": -300, "max_lag": 300}
    channel = load_channel(saved(folder, h=taps), **keys)
    bins = np.arange(-6, 7)
    wanted = np.exp(-2j * np.pi * np.outer(bins / 16 / 3.3, np.arange(7))) @ taps
    assert_close(channel(GRID).frequency_response()[0, bins], wanted, 0.02)
    assert channel.nominal_power(GRID) == pytest.approx(float(channel(GRID).taps().norm() ** 2))


def test_a_frequency_response_may_have_taps_before_zero(folder):
    response = np.exp(-2j * np.pi * np.fft.fftfreq(16) * 0.4)
    channel = load_channel(saved(folder, h=response), domain="frequency")
    assert channel.lags(GRID).start < -3
    assert_close(channel(GRID).frequency_response()[0], response)


@pytest.mark.parametrize("batch", [(), (1,)])
def test_sionnas_paths_move_as_they_were_recorded(folder, batch):
    step, shifts, delays = 6.5 * SAMPLE_S, np.array([4e3, -9e3, 0]), np.array([0, 2, -1])
    gains = gaussian(1, 2, 1, 2, 3) * [1, 1, 0]  # the last path fills up the array
    a = gains[..., None] * np.exp(2j * np.pi * np.outer(shifts, np.arange(30) * step))
    tau = np.where(delays < 0, -1, delays * SAMPLE_S).reshape(*batch, 1, 1, 3)
    path = saved(folder, a=a.reshape(*batch, *a.shape), tau=tau, sampling_frequency=1 / step)
    channel = load_channel(path, normalise=False)
    taps = channel.draw_pairs(GRID, (4,), (2, 2)).taps()
    assert channel.antennas == (2, 2) and taps.shape == (4, 2, 2, GRID.samples, 3)
    turns = np.exp(2j * np.pi * np.outer(np.arange(GRID.samples) * SAMPLE_S, shifts[:2]))
    wanted = torch.from_numpy(gains[0, :, 0, :, None, :2] * turns)
    start = taps[:, :1, :1, :1, ::2] / wanted[:1, :1, :1]
    assert_close(taps[..., ::2], wanted * start, 2e-3)
    assert_close(start.abs(), 1, 2e-3)
    assert len(start.angle()[..., 0].unique()) > 1
    powers = (abs(gains[..., :2]) ** 2).mean((0, 1, 2, 3))
    rms = np.sqrt(np.average(shifts[:2] ** 2, weights=powers))
    assert channel.max_doppler_hz(GRID) == pytest.approx(2**0.5 * rms, rel=0.01)
    single = load_channel(path, rx_antennas=1, tx_antennas=1)
    assert single.antennas is None and single(GRID, (2,)).taps().shape == (2, GRID.samples, 3)
    with pytest.raises(ValueError, match=r"lower waveform\.blocks"):
        channel.lags(Grid(size=16, cp=15, blocks=8))


def test_taps_given_sample_by_sample_are_taken_as_they_are(folder):
    taps = TAPS[0] * np.exp(0.02j * np.arange(GRID.samples))[:, None]
    keys = {"axes": ["time", "taps"], "time_step_s": "sample", "normalise": False}
    assert_close(load_channel(saved(folder, h=taps), **keys)(GRID).taps(), taps)
    snapshots = load_channel(saved(folder, h=gaussian(9, 3)), **keys | {"time_step_s": "block"})
    with pytest.raises(ValueError, match="too fast to interpolate"):
        snapshots.lags(GRID)


@pytest.mark.parametrize("steps", [1, 20])
def test_measured_paths_keep_the_contract(steps):
    gains = gaussian(50, 1, 1, 1, 4) * np.exp(0.1j * np.outer(np.arange(steps), np.arange(4)))
    options = {"time_step_s": "block" if steps > 1 else None, "min_lag": 0, "max_lag": 2}
    tl.check(MeasuredPaths(torch.from_numpy(gains), 200 * torch.rand(50, 1, 1, 4), **options))


def test_each_ray_traced_response_loses_its_own_first_delay(folder):
    tau = np.add.outer([7.3, 21.9], range(3)) * SAMPLE_S
    channel = load_channel(saved(folder, a=TAPS[:2], tau=tau), remove_delay=True, normalise=False)
    assert np.allclose(channel.covariance(GRID), TAPS[:2].T @ TAPS[:2].conj() / 2)


def test_matrices_and_codebooks_use_the_same_reader(folder):
    matrices = spread(4, 1, 2, 4).matrices().numpy().astype(complex)
    for path in (
        saved(folder, "a.mat", design={"A": cell(list(matrices))}),
        saved(folder, "a.h5", A=np.stack([matrices.real, matrices.imag], -1)),
    ):
        assert_close(spread(4, 1, 2, 4, MatrixFile(str(path))).matrices(), matrices)
    (folder / "points.csv").write_text("1,0\n0,1\n-1,0\n0,-1\n")
    assert_close(make_codebook(folder / "points.csv", n=1).codebook()[:, 0], [1, 1j, -1, -1j])
    with pytest.raises(ValueError, match="n=1 for real and imaginary"):
        make_codebook(folder / "points.csv")


def test_a_run_prints_and_stores_a_line_for_each_file(folder, tmp_path):
    (folder / "points.csv").write_text("0,0.1\n")
    outcome = cli(
        "channel=file channel.axes=[taps,responses] channel.sample_rate_hz=1e7 budget=smoke",
        "snr_db=0:2:4 detector=one_tap reference_columns=[snr_db,ber]",
        f"channel.path={saved(folder, 'v73.mat', h=TAPS.T)}",
        f"reference={folder / 'points.csv'}",
        folder=tmp_path,
    )
    lines = json.loads((tmp_path / "run.json").read_text())["files"]
    assert len(lines) == 2 and all(line in outcome.out for line in lines)
    assert "as (taps, responses)" in lines[0] and "5 responses of 3 taps" in lines[0]
