import json
import runpy

import pytest
import surface
from support import ROOT, cli, counts, refused, run, slow, table
from torchlink.cli.catalogue import CONFIG_DIR, read_yaml

LIGHT = "detector=one_tap budget=smoke"
EXPERIMENTS = sorted(file.stem for file in (CONFIG_DIR / "experiment").glob("*.yaml"))
# These have sweeps or searches that take seconds even at the smallest budget.
# pilot_designs and neural_impairments run the same parts.
REPEATING = ("estimated_csi", "impairments")
LIGHTER = {
    "learned_transmitter": "only=[learned]",
    "scfdma_receivers": "curves.jmsim16_cost.mapper.num_matrices=4 "
    "curves.spim16_cost.mapper.order=4 curves.smim16_cost.mapper.n=8",
    "equal_emission": "frontend.aclr_db=null frontend.backoff_db=4 pilots=none",
    "whtdm_mobility": "channel.delay_spread_ns=100",
}


def test_help_lists_each_experiment_on_one_line():
    lines = cli("--help").out.splitlines()
    for name in EXPERIMENTS:
        description = read_yaml(CONFIG_DIR / "experiment" / f"{name}.yaml")["description"]
        assert [line.split(maxsplit=1) for line in lines].count([name, description]) == 1


@pytest.mark.drawn
@pytest.mark.parametrize(
    ("name", "lighter"),
    [slow(name, "") if name in REPEATING else (name, LIGHTER.get(name, "")) for name in EXPERIMENTS]
    + [slow(name, "") for name in LIGHTER],
    ids=[*EXPERIMENTS, *(f"whole_{name}" for name in LIGHTER)],
)
def test_experiment(name, lighter, tmp_path, monkeypatch):
    monkeypatch.setattr("torchlink.transmitter.KNOWN_SAMPLES", 2**12)  # Rough back-offs will do.
    rows = run(f"experiment={name} budget=smoke {lighter}", folder=tmp_path)
    curves = read_yaml(CONFIG_DIR / "experiment" / f"{name}.yaml")["curves"]
    measured = {
        row.get("curve") for file in tmp_path.glob("*.csv") for row in table(tmp_path, file.name)
    }
    assert rows and ("only=" in lighter or measured >= set(curves))
    released = json.loads(surface.SNAPSHOT.read_text())["columns"].get(name, {})
    for file, columns in released.items():
        missing = set(columns) - set(surface.columns(tmp_path)[file])
        # So few frames cross no level, and bound no PAPR.
        assert all(each.startswith(("needs_db", "gain_db", "papr_db_")) for each in missing), file
    for figure in json.loads((tmp_path / "run.json").read_text())["figures"]:
        assert (tmp_path / f"{figure}.png").stat().st_size and (tmp_path / f"{figure}.pdf").exists()


@pytest.mark.saved
def test_a_run_leaves_its_files(tmp_path):
    rows = run(
        LIGHT, "mapper.order=16 +sweep.channel.speed_kmh=[0,120] snr_db=[10,20]", folder=tmp_path
    )
    assert list(rows[0])[:13] == [
        "curve", "channel.speed_kmh", "snr_db", "ebn0_db", "frames", "frame_errors", "bits",
        "bit_errors", "ber", "ber_low", "ber_high", "seconds", "stopped_by",
    ]  # fmt: skip
    assert len(rows) == 4 and float(rows[0]["ebn0_db"]) == pytest.approx(3.9794)
    stop = read_yaml(tmp_path / "config.yaml")["stop"]
    assert stop == {"precision": 0.3, "max_frames": 16, "floor": None, "metric": "ber"}
    description = json.loads((tmp_path / "run.json").read_text())
    assert (description["format_version"], description["seed"]) == (
        1,
        0,
    ) and "torch" in description["versions"]


def test_papr_needs_no_working_receiver(tmp_path, recwarn):
    assert run("task=papr waveform.size=8192 stop.max_frames=1", folder=tmp_path)
    assert not [each for each in recwarn if "prefix" in str(each.message)]


def test_papr_columns(tmp_path):
    rows = run("task=papr stop.max_frames=1e3", folder=tmp_path)
    assert list(rows[0])[:5] == ["curve", "ccdf", "papr_db", "mean_papr_db", "blocks"]
    assert {"0.1", "0.01", "0.001"} <= {row["ccdf"] for row in rows} and rows[0][
        "blocks"
    ] == "16000"


@pytest.mark.parametrize(
    ("arguments", "column", "expected"),
    [
        ("snr_db=7.5", "snr_db", ["7.5"]),
        ("snr_db=range(0,11,5)", "snr_db", ["0", "5", "10"]),
        ("ebn0_db=[4,2]", "ebn0_db", ["2", "4"]),
        ("experiment=slm_coded_ber only=[combinadic] snr_db=3", "snr_db", ["3"]),
        (
            "experiment=whtdm_snr only=[ofdm] snr_db=3 channel.speed_kmh=30",
            "channel.speed_kmh",
            ["30"],
        ),
        (
            "experiment=quickstart only=[otfs] snr_db=3 waveform.size=32 stop.max_frames=2",
            "bits",
            ["2048"],
        ),
        ("experiment=wht_im_ber only=[small] ebn0_db=3 stop.max_frames=3", "frames", ["3"]),
    ],
)
def test_the_command_line_reaches_the_curves(arguments, column, expected, tmp_path):
    assert [row[column] for row in run(LIGHT, arguments, folder=tmp_path)] == expected


def test_multirun_gives_each_job_a_folder(tmp_path):
    assert cli("-m", LIGHT, "snr_db=[30] channel.speed_kmh=0,500", folder=tmp_path).status == 0
    still, fast = (float(table(tmp_path / job)[0]["ber"]) for job in "01")
    assert fast > 3 * still


def test_overlays(tmp_path):
    rows = run(
        LIGHT,
        "channel=awgn mapper.order=2 snr_db=4 overlay=[closed_form,union_bound]",
        folder=tmp_path,
    )
    assert [row["stopped_by"] for row in rows[1:]] == ["theory"] * 2
    assert [float(row["ber"]) for row in rows[1:]] == pytest.approx([0.0125] * 2, rel=1e-3)
    without = run(LIGHT, "channel=awgn mapper.order=2 snr_db=4", folder=tmp_path)
    assert without == rows[:1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("waveform=ofmd", "did you mean ofdm?"),
        ("experiment=quikstart", "did you mean quickstart?"),
        ("stop.max_frame=3", "did you mean max_frames?"),
        ("+snr=3", "snr is unknown"),
        ("channel.taps=3", "choose channel=rayleigh"),
        ("snr_db=1,2", "write [1,2]"),
        ("snr_db=[1,2", "cannot read"),
        ("snr_db=high", "snr_db=high: give a number"),
        ("snr_db=[]", "number of points"),
        ("snr_db=nan", "give a number"),
        ("snr_db=1 ebn0_db=1", "not both"),
        ("budget=huge", "choose from smoke, quick, full"),
        ("task=bre", "did you mean ber?"),
        ("device=tpu", "device=tpu"),
        ("device=cuda:99", "use device=cpu"),
        ("workers=0", "workers=0"),
        ("seed=a", "seed=a"),
        ("stop.max_frames=0", "stop.max_frames=0"),
        ("mapper.order=4.5", "mapper.order=4.5: give a whole number"),
        ("mapper=im mapper.k=5", "mapper.k=5 does not fit n=4"),
        ("mapper=im mapper.n=6", "mapper.n=6 must divide"),
        ("waveform=wht_ofdm waveform.size=22", "waveform.size=22 must be a power of two"),
        ("waveform.size=1e9", "waveform.size=1000000000 is out of range"),
        ("waveform.size=8192 waveform.cp=1024 detector.solver=dense", "use one_tap"),
        ("waveform.size=4096 waveform.cp=1024 detector.solver=dense", "use fewer waveform.blocks"),
        ("slm=phase slm.blind=true", "slm.blind=true cannot work"),
        ("channel.profile=F", "channel.profile=F is unknown"),
        ("channel.speed_kmh=-1", "channel.speed_kmh=-1"),
        ("channel.speed_kmh=nan", "channel.speed_kmh=nan: give a number"),
        ("channel=file", "channel.path"),
        ("channel=file channel.path=absent.csv", "absent.csv: no such file"),
        ("csi=spline", "csi needs a value for pilots"),
        ("waveform=otfs pilots=comb", "need waveform=ofdm"),
        ("code=polar mapper.order=8 waveform.blocks=1", "code.n=128 must divide"),
        ("spreading=hadamard", "spreading has no effect"),
        ("experiment=quickstart waveform=ifdm", "every curve of the experiment sets its own"),
        ("experiment=quickstart only=[odfm]", "did you mean ofdm?"),
        ("experiment=quickstart +curves.otfs.detectr=ep", "curve otfs: detectr is unknown"),
        ("overlay=closed_form", "closed_form needs channel=awgn"),
        ("+figures.a.y=bre", "no column bre"),
        ("+sweep.spreading.seed=[0,1]", "is the same link as"),
        ("task=train detector=unrolled +sweep.train.steps=[1,2]", "a curve for each value"),
        ("+curves.a.spreading=hadamard", "spreading has no effect"),
        ("task=train", "nothing to train"),
        ("task=plot", "runs=["),
        ("waveform._target_=absent.Wave", "cannot be imported"),
        ("waveform._target_=torchlink.QAM", "subclass of torchlink's Waveform"),
    ],
)
def test_mistakes_give_one_line_and_leave_nothing(arguments, words, tmp_path):
    assert words in refused(arguments, folder=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_experiment_from_any_folder(encoding, tmp_path):
    text = """
waveform: {use: whtdm, size: 32}
detector: one_tap
snr_db: range(10,21,10)
curves:
  "=1+1": {}
  "$a_$b": {waveform: ofdm}
  _x: {mapper: {use: im, mapping: off}}
  "[red]": {channel.speed_kmh: 0}
"""
    path = tmp_path / "Meine Läufe (1)" / "my study.yml"
    path.parent.mkdir()
    path.write_text(text, encoding, newline="\r\n")
    outcome = cli(f"experiment={path}", "budget=smoke", folder=path.parent / "out")
    assert outcome.status == 0, outcome.err
    assert all(f" {name} " in outcome.out for name in ("=1+1", "$a_$b", "_x", "[red]"))
    rows = table(path.parent / "out")
    assert [row["curve"] for row in rows[::2]] == ["'=1+1", "$a_$b", "_x", "[red]"]
    assert rows[2]["bits"] == str(16 * 32 * 16 * 2)


def test_a_users_waveform_runs_through_target(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "experiments")
    own = "waveform._target_=own_waveform.ChirpOFDM snr_db=25 budget=smoke"
    plain = run("snr_db=25 budget=smoke", folder=tmp_path / "ofdm")
    unchirped, chirped = (run(own, f"+waveform.rate={r}", folder=tmp_path / str(r)) for r in (0, 3))
    assert counts(unchirped)[0][2:4] == counts(plain)[0][2:4]
    assert float(chirped[0]["ber"]) < float(plain[0]["ber"]) / 3


def test_a_users_detector_learns_to_approach_ml():
    results = runpy.run_path(str(ROOT / "experiments" / "own_detector.py"))["main"](steps=600)
    neural, ml = results["neural"][0], results["ML"][0]
    assert ml["ber_low"] < neural["ber_high"] < 1.3 * ml["ber_high"]
