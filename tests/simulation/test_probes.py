"""The spectrum of any transmitter."""

import numpy as np
import pytest
import torch
from support import each

import torchlink as tl
from torchlink import frontend, waveforms
from torchlink.simulation import probes

pytestmark = pytest.mark.filterwarnings("ignore:.*pilots")
OFDM = tl.OFDM(32, 4, 4)
OTFS = tl.OTFS(32, 4, 8)


def spectrum_of(waveform=OFDM, **parts):
    link = tl.Link(tl.QAM(), waveform, tl.AWGN(), tl.LMMSE(), **parts)
    with torch.no_grad():
        rows = probes.spectrum(link, 0, 0)
    columns = np.array([[row[name] for row in rows] for name in ("frequency", "psd_db")])
    return columns[0], 10 ** (columns[1] / 10), rows[0]["evm"]


@pytest.fixture(autouse=True)
def _few_samples(monkeypatch):
    monkeypatch.setattr(probes, "SPECTRUM_SAMPLES", 2**14)


@each(
    {
        "comb": lambda: {"pilots": waveforms.Pilots(OFDM)},
        "impulse": lambda: {"waveform": OTFS, "pilots": waveforms.ImpulsePilots(OTFS, 4)},
        "slm": lambda: {"slm": frontend.SLM(32, 4)},
        "antennas": lambda: {"tx_antennas": 2, "rx_antennas": 2},
        "users": lambda: {"waveform": tl.SCFDMA(32, 4, 4)},
    }
)
def test_it_adds_up_to_the_power_that_is_sent(make):
    frequency, density, evm = spectrum_of(**make())
    assert density.sum() * (frequency[1] - frequency[0]) == pytest.approx(1, abs=0.03)
    assert density[abs(frequency) > 0.6].max() < 1e-9 and evm == 0


class Resample(frontend.TransmitStage):
    def __init__(self, rate):
        super().__init__()
        self.rate = rate

    def forward(self, signal):
        if self.rate > 1:
            return signal.with_samples(frontend.oversample(signal.samples, self.rate), self.rate)
        return signal.with_samples(signal.samples[..., :: signal.oversampling], 1)


def test_stages_show_the_regrowth_of_the_built_in_amplifier():
    def outside_db(part):
        pilots = waveforms.Pilots(OFDM, values="qpsk")
        frequency, density, evm = spectrum_of(pilots=pilots, frontend=part)
        assert evm > 0
        return 10 * np.log10(density[abs(frequency) > 0.65].sum() / density.sum())

    stages = frontend.Chain([Resample(4), frontend.RappAmplifier(2), Resample(1)])
    built_in = frontend.FrontEnd(backoff_db=2, oversampling=4)
    assert -30 < outside_db(built_in) == pytest.approx(outside_db(stages), abs=1)
