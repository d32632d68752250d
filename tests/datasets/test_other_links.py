"""Data sets and metrics on waveforms that are not unitary, Sionna's codes and raw samples."""

import h5py
import numpy as np
import pytest
import torch
from support import NOT_UNITARY, SMALL, each, sionna
from torch.utils.data import DataLoader

import torchlink as tl
from torchlink import study
from torchlink.coding import SionnaCode
from torchlink.datasets import LinkDataset
from torchlink.receivers import Receiver
from torchlink.simulation import simulate_ber

pytestmark = pytest.mark.slow


def exported(link, folder, **keys):
    """The row of an export, and the arrays of its file."""
    keys |= {"snr_db": 4, "stop": {"max_frames": 64}, "output_dir": folder}
    [row] = study.run({"link": link}, task="export", quiet=True, **keys).rows
    with h5py.File(folder / row["file"]) as file:
        return row, {name: values[()] for name, values in file.items()}


def information(llr, bits):
    return 1 - np.logaddexp(0, llr * (1 - 2.0 * bits)).mean() / np.log(2)


def qpsk_llr(estimate, variance):
    parts = np.stack([estimate.real, estimate.imag], -1) / variance[..., None]
    return -(8**0.5) * parts.reshape(len(parts), -1)


@each(NOT_UNITARY)
def test_numpy_lmmse_on_the_file_has_the_links_errors_and_information(make, tmp_path):
    link = tl.Link(tl.QAM(), make(), tl.Rayleigh(3), tl.LMMSE())
    row, data = exported(link, tmp_path, metrics=["mutual_information"])
    spectra = np.fft.fft(data["block_matrix"], axis=0, norm="ortho")
    system = data["frequency_response"][:, 0, 0, 0, ..., None] * spectra
    adjoint = system.conj().swapaxes(-1, -2)
    loading = data["noise_var"][0] * np.eye(system.shape[-1])
    equaliser = np.linalg.solve(adjoint @ system + loading, adjoint)
    gain = np.einsum("...sk,...ks->...s", equaliser, system).real
    estimate = (equaliser @ data["received_bins"][:, 0, ..., None])[..., 0] / gain
    llr = qpsk_llr(estimate, 1 / gain - 1)
    assert np.count_nonzero((llr > 0) != data["bits"]) == pytest.approx(row["bit_errors"], abs=2)
    assert row["mutual_information"] == pytest.approx(information(llr, data["bits"]), abs=1e-3)


@pytest.mark.parametrize("family", ["polar", "convolutional", "turbo"])
def test_a_code_of_sionna_decodes_the_file_to_the_links_throughput(family, tmp_path):
    sionna()
    code = SionnaCode(family, n=128, k=64 if family == "polar" else None)
    link = tl.Link(tl.QAM(), tl.OFDM(**SMALL), tl.Rayleigh(), tl.OneTap(), code=code)
    row, data = exported(link, tmp_path, metrics=["mutual_information", "throughput"])
    response = data["frequency_response"][:, 0, 0]
    llr = qpsk_llr(data["received_bins"] / response, data["noise_var"][0] / abs(response) ** 2)
    is_right = (code.decode(torch.from_numpy(llr)).numpy() == data["bits"]).all(-1)
    assert 0 < row["throughput"] == pytest.approx(is_right.mean() * code.k / 64)
    expected = information(llr, data["channel_bits"])
    assert row["mutual_information"] == pytest.approx(expected, abs=1e-4)
    frames = LinkDataset(link, 64, snr_db=4, fields=["channel_bits"])
    batches = DataLoader(frames, batch_size=32, num_workers=2)
    assert (
        torch.cat([each["channel_bits"] for each in batches]).numpy() == data["channel_bits"]
    ).all()


class WithPrefixes(Receiver):
    """Averages each prefix with the samples that it repeats."""

    needs_samples = True

    def forward(self, arrival, layout):
        blocks = arrival.signal.samples.unflatten(-1, (4, 2, 16)).mean(-2)
        return layout.mapper.llr(blocks.flatten(-3), arrival.noise_var.squeeze(-1) / 2)


def test_a_receiver_on_samples_gets_the_samples_of_the_file(tmp_path):
    waveform = tl.DFTSOFDM(size=16, cp=16, blocks=4)
    link = tl.Link(tl.QAM(), waveform, tl.AWGN(), receiver=WithPrefixes())
    keys = {"metrics": ["mutual_information"]}
    row, data = exported(link, tmp_path, export={"split": "test"}, **keys)
    estimate = data["received_samples"].reshape(64, 4, 2, 16).mean(2)
    llr = qpsk_llr(estimate, np.full(estimate.shape, data["noise_var"][0] / 2))
    assert np.count_nonzero((llr > 0) != data["bits"]) == row["bit_errors"] < 0.02 * row["bits"]
    assert row["mutual_information"] == pytest.approx(information(llr, data["bits"]), abs=1e-5)
    [measured] = simulate_ber(link, snr_db=4, precision=0, max_frames=64, **keys)
    assert measured["bit_errors"] == row["bit_errors"]


def test_a_link_for_symbols_is_refused_with_the_reason():
    link = tl.SymbolLink(tl.OFDM(**SMALL), tl.AWGN())
    with pytest.raises(ValueError, match=r"SymbolLink .* has no bits"):
        LinkDataset(link, 1, snr_db=0)
    with pytest.raises(ValueError, match="SymbolLink"):
        simulate_ber(link, snr_db=0, metrics=["throughput"])
    with pytest.raises(ValueError, match="SymbolLink"):
        study.run({"link": link}, task="export")
