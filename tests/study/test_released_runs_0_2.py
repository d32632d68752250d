"""Folders that release 0.2.0 made of its new features: they plot, keep their counts and go on.

Each was run to 16 frames a point. NAME.whole.csv is what that release gives for 32 in one go.
"""

import shutil

import pytest
from support import DATA, cli, run, table

RELEASED = DATA / "released_0_2"
SMALL = "waveform.size=32 waveform.cp=16 waveform.blocks=4"
TRAIN = f"task=train {SMALL} snr_db=[8] train.frames=2 train.validation_frames=4"
COMMANDS = {
    "antennas": f"{SMALL} tx_antennas=2 rx_antennas=2 rx_correlation=0.5 snr_db=[5,10]",
    "ep": f"{SMALL} waveform=whtdm mapper.order=16 detector=ep snr_db=[14]",
    "turbo": f"{SMALL} waveform=otfs code=ldpc code.k=192 code.n=256 code.schedule=layered "
    "turbo=2 snr_db=[5]",
    "mrc": "waveform=otfs waveform.size=32 waveform.cp=4 waveform.blocks=8 waveform.prefix=zero "
    "channel=paths channel.max_doppler=2 channel.doppler_unit=bin detector=mrc snr_db=[6]",
    "amplifier": f"{SMALL} frontend=nonlinear frontend.backoff_db=3 frontend.oversampling=2 "
    "mapper.order=16 channel=awgn snr_db=[14]",
    "pretrained": f"{SMALL} waveform=afdm mapper.order=16 detector=unrolled "
    "detector.weights=pretrained snr_db=[14]",
    "estimated": f"{SMALL} waveform=whtdm pilots=scattered snr_db=[8]",
    "neural": f"{TRAIN} pilots=comb pilots.values=qpsk receiver=neural receiver.width=4 "
    "receiver.depth=1 train.steps=20 train.validations=2",
    "end_to_end": f"{TRAIN} pilots=scattered pilots.trainable=true csi=unrolled csi.iterations=2 "
    "detector=one_tap train.steps=6 train.validations=2",
    "half_trained": f"{TRAIN} waveform=whtdm pilots=scattered pilots.trainable=true "
    "csi.iterations=1 csi=unrolled detector=unrolled_ep detector.layers=2 "
    "train.steps=6 train.validations=3",
}
CORRECTED = ["estimated", "end_to_end", "half_trained"]  # their estimator could do harm
UNCHANGED = [name for name in COMMANDS if name not in CORRECTED]


def copy_of(name, tmp_path):
    return shutil.copytree(RELEASED / name, tmp_path / name)


def command(name, frames):
    return f"{COMMANDS[name]} device=cpu stop.precision=0 stop.max_frames={frames}"


def values(rows, column):
    return [float(row[column]) for row in rows]


@pytest.mark.parametrize("name", UNCHANGED)
def test_it_plots_and_keeps_its_counts(name, tmp_path):
    folder = copy_of(name, tmp_path)
    assert cli("task=plot", f"runs=[{folder}]", folder=tmp_path / "plot").status == 0
    assert list((tmp_path / "plot").glob("*.png"))
    # The column of seconds shows that nothing was measured again.
    for old, new in zip(table(RELEASED / name), run(command(name, 16), folder=folder), strict=True):
        assert old.items() <= new.items()


@pytest.mark.parametrize("name", UNCHANGED)
def test_it_goes_on_as_the_release_would(name, tmp_path):
    folder = copy_of(name, tmp_path)
    rows = run(command(name, 32), folder=folder)
    whole = table(RELEASED, f"{name}.whole.csv")
    # Another processor may round a near tie the other way.
    assert values(rows, "bit_errors") == pytest.approx(values(whole, "bit_errors"), abs=2)
    if name == "neural":
        assert (folder / "weights.pt").read_bytes() == (RELEASED / name / "weights.pt").read_bytes()


@pytest.mark.parametrize("name", CORRECTED)
def test_counts_of_the_former_estimator_are_kept_apart(name, tmp_path):
    folder = copy_of(name, tmp_path)
    with pytest.warns(UserWarning) as caught:
        rows = run(command(name, 32), folder=folder)
    messages = " ".join(str(each.message) for each in caught)
    whole = table(RELEASED, f"{name}.whole.csv")
    assert values(rows, "frames") == [32]
    assert values(rows, "bit_errors") == pytest.approx(values(whole, "bit_errors"), rel=0.1)
    if name == "half_trained":
        log = table(folder, "training.csv")
        [before] = table(RELEASED / name, "training.csv")
        assert before.items() <= log[0].items()
        assert values(log, "step") == [2, 4, 6]
        assert "keeps weights from before that correction" in messages
    else:
        [archive] = folder.glob("before_*")
        assert table(archive) == table(RELEASED / name)
        assert "the iterative estimator could do harm" in messages
        assert cli("task=plot", f"runs=[{archive}]", folder=tmp_path / "plot").status == 0
    if name == "end_to_end":
        assert (folder / "weights.pt").read_bytes() == (RELEASED / name / "weights.pt").read_bytes()
