"""Users' files, as people and programs save them."""

import shutil

import numpy as np
import pytest
import scipy.io
import torch
from support import DATA, assert_close, counts, refused, run, spread

from torchlink.channels import load_channel
from torchlink.mapping import MatrixFile

CLEAN = (DATA / "profile.csv").read_text()
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
TAPS = np.array([[1, 0.5j, 0.1], [0.2, -1, 0.3j]])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        SEMICOLONS.encode(),
        f"sep=;\n{SEMICOLONS}".encode(),
        CLEAN.upper().encode(),
        CLEAN.replace("\n", ",\n,,\n\n").encode(),
        f"Delay and power, office 3\n\n{CLEAN}# the end\n".encode(),
        CLEAN.replace("-", "−").replace(",", " , ").encode(),
        'Power (dB),Delay [µs]\n0,0\n"-3,2","0,1105"\n-9.75,0.25\n-20,1.2\n'.encode(),
        f"delay_s,power\n0,100\n1.105e-7,{10**1.68}\n2.5E-7,{10**1.025}\n1.2e-6,1".encode(),
    ],
)
def test_profiles_as_people_save_them(content, tmp_path):
    (tmp_path / "profile.CSV").write_bytes(content)
    channel = load_channel(tmp_path / "profile.CSV")
    assert channel.delays_ns == pytest.approx([0, 110.5, 250, 1200])
    assert 10 * np.log10(np.array(channel.powers) / channel.powers[0]) == pytest.approx(
        [0, -3.2, -9.75, -20]
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "no header row"),
        (b"0,0\n1,-3\n", "no header row"),
        (b"delay_ns,power_db\n", "no rows"),
        (b"delay,power_db\n0,0\n", "delay column with its unit"),
        (b"delay_ns,power_db,power\n0,0,1\n", "exactly one"),
        (b"delay_ns,power\n0,0\n5,-3\n", "name it power_db"),
        (b"delay_ns,power_db\n-5,0\n", "start delays at 0"),
        (b"delay_ns,power_db\n0,0\n5,nan\n", "line 3"),
        (b"delay_ns,power_db\n0,0\n5\n", "line 3"),
        (b"path,delay_ns,power_db\n1,5,0\nTotal,5,0\n", "row of totals"),
        (b"delay_ns,power_db\n0,0\n5,-3,2\n", "line 3: more cells"),
        (b'delay_ns,power_db\n0,0\n"1,200",-3\n', "ambiguous"),
        (b"delay_ns;power_db\n0;0\n1.200;-3,5\n", "ambiguous"),
    ],
)
def test_unclear_profiles_name_the_cause(content, words, tmp_path):
    (tmp_path / "profile.csv").write_bytes(content)
    with pytest.raises(ValueError, match=rf"profile\.csv.*{words}"):
        load_channel(tmp_path / "profile.csv")


def test_a_profile_of_tdl_c_gives_the_counts_of_tdl_c(tmp_path):
    from torchlink.channels.tdl import PROFILES

    rows = [f"{100 * delay},{power}" for delay, power in PROFILES["C"]]
    (tmp_path / "c.csv").write_text("\n".join(["delay_ns,power_db", *rows]))
    link = "detector=one_tap snr_db=15 budget=smoke"
    from_file = run(
        link, "channel=file", f"channel.path={tmp_path / 'c.csv'}", folder=tmp_path / "a"
    )
    assert counts(from_file) == counts(run(link, "channel.profile=tdl-c", folder=tmp_path / "b"))
    shutil.copy(DATA / "profile.csv", tmp_path / "c.csv")
    assert "channel.path=<file" in refused(
        link, "channel=file", f"channel.path={tmp_path / 'c.csv'}", folder=tmp_path / "a"
    )


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("taps.npy", lambda path: np.save(path, np.asfortranarray(TAPS.astype(">c8")))),
        ("taps.npz", lambda path: np.savez(path, h=TAPS, rate=7.68e6)),
        ("taps.mat", lambda path: scipy.io.savemat(path, {"h": TAPS, "note": "office"})),
    ],
)
def test_measured_taps(name, save, tmp_path):
    save(tmp_path / name)
    assert_close(
        torch.view_as_complex(load_channel(tmp_path / name, normalise=False).responses), TAPS
    )
    assert_close(load_channel(tmp_path / name).responses.square().sum() / 2, 1.0)


@pytest.mark.parametrize(
    ("name", "save", "words"),
    [
        ("taps.npy", lambda path: np.save(path, np.array([{}])), "not a plain numeric"),
        ("taps.npy", lambda path: path.write_text("1,2"), "damaged"),
        ("taps.npy", lambda path: np.save(path, [1, np.nan]), "NaN or Inf"),
        ("taps.npy", lambda path: np.save(path, np.ones((2, 2, 2))), r"not \(responses, taps\)"),
        ("taps.npy", lambda path: np.save(path, np.zeros(3)), "all taps are zero"),
        ("taps.npz", lambda path: np.savez(path, a=TAPS, b=TAPS), "name one with variable="),
        ("taps.mat", lambda path: path.write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM"), "-v7"),
    ],
)
def test_unusable_taps_name_the_cause(name, save, words, tmp_path):
    save(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}.*{words}"):
        load_channel(tmp_path / name)


def test_matrices_from_matlab(tmp_path):
    path = str(tmp_path / "a.mat")
    for count, axis in ((2, None), (4, 2)):
        matrices = spread(4, 1, 2, count).matrices()
        scipy.io.savemat(path, {"A": matrices.permute(1, 2, 0).numpy()})
        assert_close(
            spread(4, 1, 2, count, MatrixFile(path, matrix_axis=axis)).matrices(), matrices
        )
    with pytest.raises(ValueError, match="can be read two ways"):
        spread(4, 1, 2, 4, MatrixFile(path))
