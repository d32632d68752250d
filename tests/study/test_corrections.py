"""Stored counts that a corrected fault has touched are kept apart; all others go on."""

import json

import pytest
import torch
from support import SMALL, table

import torchlink as tl
from torchlink import channels, receivers, study, waveforms
from torchlink.coding import LDPC
from torchlink.frontend import FrontEnd

pytestmark = pytest.mark.filterwarnings("error:.*has counts from")
OTFS = tl.OTFS(16, 7, 4)
PADDED = waveforms.ZeroPadded(tl.OTFS, 16, 4, 4)
MARK = 10**4  # seconds, which no run of these few frames takes


def measure(links, folder, frames, **keys):
    stop = {"precision": 0, "max_frames": frames}
    points = keys or {"ebn0_db": 5}
    return study.run(links, stop=stop, output_dir=folder, quiet=True, **points).rows


def as_if_released(folder):
    """Date the counts back, and mark them so that any mixing shows."""
    content = json.loads((folder / "counts.json").read_text())
    for record in content["records"].values():
        record["notes"]["version"] = "0.2.0"
        for counts in record["points"].values():
            counts["seconds"] += MARK
    (folder / "counts.json").write_text(json.dumps(content))


def link_of(channel, waveform=None, **options):
    return tl.Link(tl.QAM(), waveform or tl.OFDM(**SMALL), channel, tl.LMMSE(), **options)


class Weaker(tl.Paths):
    def forward(self, grid, batch=(), generator=None):
        return super().forward(grid, batch, generator)


class Turned(tl.OneTap):
    def __init__(self):
        super().__init__()
        self.register_buffer("turn", torch.tensor(0.6 + 0.8j))


class Holder(channels.Channel):
    def __init__(self):
        super().__init__()
        self.inner = tl.Paths()

    def forward(self, grid, batch=(), generator=None):
        return self.inner(grid, batch, generator)


class Softer(tl.LMMSE):
    def forward(self, received, operator, noise_var, mapper):
        return super().forward(received, operator, noise_var, mapper) / 2


def correlated(channel):
    return link_of(channels.Kronecker(channel, rx_correlation=0.9), rx_antennas=2)


def thresholded(**options):
    pilots = waveforms.ImpulsePilots(OTFS, 2)
    csi = receivers.ThresholdEstimator(OTFS, tl.AWGN(), pilots)
    return link_of(tl.AWGN(), OTFS, pilots=pilots, csi=csi, **options)


def localised(**options):
    waveform = tl.SCFDMA(**SMALL, transform="dft", allocation="localised")
    return link_of(tl.Rayleigh(2), waveform, **options)


def pilot_codes(rule="auto", **options):
    waveform = tl.OFDM(16, 7, 4)
    pilots = waveforms.PilotCodes(waveform, 2)
    csi = receivers.LMMSEEstimator(waveform, tl.Rayleigh(2), pilots, rule)
    return link_of(tl.Rayleigh(2), waveform, pilots=pilots, csi=csi, **options)


def index_turbo(waveform, detector, **options):
    parts = tl.IndexMapper(4, 2, 4), waveform, tl.Rayleigh(2), detector
    return tl.Link(*parts, code=LDPC(16, 32, 2), turbo=1, **options)


def touched():
    return {
        "read_codes": pilot_codes(code=LDPC(32, 64, 2)),
        "unprotected_ep": index_turbo(OTFS, tl.EP(2, schedule="complex")),
        "threshold": thresholded(),
        "users_nmse": localised(csi=receivers.FrameCSI()),
        "direct_ray": correlated(tl.TDL("D")),
        "subclass": link_of(Weaker(), rx_antennas=2),
        "holder": link_of(Holder(), rx_antennas=2),
        "own_llrs": tl.Link(tl.QAM(), tl.OFDM(**SMALL), tl.AWGN(), Softer()),
        "coded_oamp": tl.Link(tl.QAM(), tl.OFDM(**SMALL), tl.TDL(), tl.OAMP(2), code=LDPC(64, 128)),
        "padded": link_of(tl.AWGN(), PADDED, frontend=FrontEnd(backoff_db=6)),
        "impulse": link_of(
            tl.AWGN(), OTFS, pilots=waveforms.ImpulsePilots(OTFS, 2), charge_prefix=True
        ),
        "complex": tl.Link(tl.QAM(), tl.OFDM(**SMALL), tl.AWGN(), Turned()),
    }


def untouched():
    return {
        "known_codes": pilot_codes("known", code=LDPC(32, 64, 2)),
        "uncoded_codes": pilot_codes(),
        "protected_ep": index_turbo(OTFS, tl.EP(2, schedule="complex"), code_index_bits=True),
        "unprotected_lmmse": index_turbo(OTFS, tl.LMMSE()),
        "unprotected_one_tap": index_turbo(tl.OFDM(16, 7, 4), tl.EP(2, schedule="complex")),
        "threshold_antennas": thresholded(rx_antennas=2),
        "users_true_csi": localised(),
        "users_one_channel": localised(csi=receivers.FrameCSI(), shared_channel=True),
        "scattered": correlated(tl.TDL("C")),
        "uncorrelated": link_of(tl.TDL("D"), rx_antennas=2),
        "uncoded_oamp": tl.Link(tl.QAM(), tl.OFDM(**SMALL), tl.TDL(), tl.OAMP(2)),
        "one_antenna": link_of(Weaker()),
        "amplifier": link_of(tl.AWGN(), frontend=FrontEnd(backoff_db=6)),
        "even_prefix": link_of(tl.AWGN(), charge_prefix=True),
    }


def test_touched_curves_are_set_aside_and_measured_anew(tmp_path):
    links = touched() | untouched()
    measure(links, tmp_path, 2)
    as_if_released(tmp_path)
    before = (tmp_path / "counts.json").read_bytes(), table(tmp_path)
    with pytest.warns(UserWarning, match="They are kept in .*before_0") as caught:
        rows = measure(links, tmp_path, 4)
    told = {str(each.message).split()[0] for each in caught if "0.2.0" in str(each.message)}
    assert told == set(touched())
    assert {row["curve"] for row in rows if row["seconds"] < MARK} == set(touched())
    assert all(row["frames"] == 4 for row in rows)
    archive = tmp_path / f"before_{tl.__version__}"
    assert ((archive / "counts.json").read_bytes(), table(archive)) == before
    plotted = study.run(task="plot", runs=[archive], output_dir=tmp_path / "plot", quiet=True)
    assert {row["frames"] for row in plotted.rows} == {2}
    assert measure(links, tmp_path, 4) == rows


def test_the_command_line_has_the_same_table(tmp_path):
    keys = {"channel": {"profile": "D"}, "rx_antennas": 2, "rx_correlation": 0.9, "snr_db": 5}
    measure(None, tmp_path, 2, **keys)
    as_if_released(tmp_path)
    with pytest.warns(UserWarning, match="correlation also mixed the channel's mean"):
        [row] = measure(None, tmp_path, 2, **keys)
    assert row["seconds"] < MARK
