"""The bins in which least squares sees one channel alone, for interpolation to start from."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlink._core.tensors import abs2
from torchlink.receivers.estimation.sent_pilots import EMPTY, SentPilots, data_power_in_bins
from torchlink.waveforms import Waveform
from torchlink.waveforms.ofdm import remove_guard
from torchlink.waveforms.users import separate

# A waveform that spreads leaves some bins of its pilots nearly empty. Below this share of the mean
# power, least squares would amplify their noise too much.
WEAK_PILOT = 0.1
# Where a spectrum is not flat, bins with less of the band's power do not count in the mean error.
SIDELOBES = 0.05


@dataclass(frozen=True)
class PilotPlaces:
    """The pilots that share their bin with no data and with no other source.

    Each block that has any is a row. If all blocks have the same ones, a single row stands for
    them, and the frame counts as one block. Short rows are filled up with copies of a pilot.

    Attributes:
        frame_blocks: the blocks of the frame; 1 if they are alike.
        blocks: the block of each row, ``[rows]``.
        carriers: each pilot's place in the band, ``[rows, width]``.
        sources: who sends it, likewise; −1 for a copy.
        powers: its power, likewise.
        in_use: the carriers that each source sends on, booleans ``[sources, band]``.
        shared_with: what the other pilots share their bins with, in words; None if there are none.
    """

    frame_blocks: int
    blocks: np.ndarray
    carriers: np.ndarray
    sources: np.ndarray
    powers: np.ndarray
    in_use: np.ndarray
    shared_with: str | None

    @classmethod
    @torch.no_grad()
    def of(cls, sent: SentPilots) -> "PilotPlaces":
        band = band_bins(sent.waveform)
        powers = _numpy(abs2(sent()))[..., band]
        data = data_power_in_bins(sent.layers, sent.waveform, sent.antennas)
        has_data = _numpy(data)[:, band] > EMPTY
        senders = np.sum(powers > EMPTY, 0)
        shared_with = None
        if (senders > 1).any():
            shared_with = "those of other antennas or users"
        if (has_data & (senders > 0)).any():
            shared_with = "the data"
        power = powers.sum(0)
        alone = (senders == 1) & ~has_data
        if power[alone].sum() < 0.5 * power.sum():
            alone[:] = False  # such bins are chance zeros in the spectra of the other signals
        if not sent.waveform.per_bin:
            alone &= power > WEAK_PILOT * power[senders > 0].mean()
        source = np.where(alone, powers.argmax(0), -1)
        if (source == source[0]).all():
            source = source[:1]
            power = power.mean(0, keepdims=True)
        blocks = np.flatnonzero((source >= 0).any(1))
        carriers, sources = _rows(source[blocks])
        powers = np.take_along_axis(power[blocks], carriers, 1)
        in_use = bins_in_use(sent)[:, band]
        return cls(len(source), blocks, carriers, sources, powers, in_use, shared_with)

    @property
    def is_comb(self) -> bool:
        """Whether every pilot is among these, and each source has the same ones in every block."""
        heard = len(np.unique(self.sources))
        return self.frame_blocks == 1 and self.shared_with is None and heard == len(self.in_use)


def band_bins(waveform: Waveform) -> np.ndarray:
    """The bin of each carrier between the guard bands; all bins if the waveform has none."""
    bins = torch.arange(waveform.size)
    between_guards = remove_guard(bins, min(waveform.symbols, waveform.size)).numpy()
    with torch.no_grad():
        powers = waveform.bin_average(waveform.anchor.new_ones(1, waveform.symbols))
    outside = np.delete(_numpy(powers.expand(1, waveform.size)[0]), between_guards)
    return bins.numpy() if (outside > EMPTY).any() else between_guards


@torch.no_grad()
def band_power(waveform: Waveform) -> float:
    """The power in the bins that a symbol lies on, which multiplies the error of an estimate."""
    if waveform.is_unitary:
        return waveform.symbols / len(band_bins(waveform))
    powers = waveform.bin_average(waveform.anchor.new_ones(1, 1))
    return float(powers.square().sum() / powers.sum())


def _rows(source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The carriers and the sources ``[rows, width]``, from the source of each carrier or −1."""
    width = np.sum(source >= 0, 1).max(initial=0)
    carriers = np.argsort(source < 0, 1, kind="stable")[:, :width]
    sources = np.take_along_axis(source, carriers, 1)
    return np.where(sources < 0, carriers[:, :1], carriers), sources


def bins_in_use(sent: SentPilots) -> np.ndarray:
    """The bins that each source sends on, booleans ``[sources, size]``."""
    waveform = sent.waveform
    symbols = waveform.anchor.new_ones(1, waveform.symbols)
    if sent.antennas.users > 1:
        symbols = separate(symbols, waveform)
    powers = waveform.bin_average(symbols).expand(sent.antennas.users, 1, waveform.size)
    least = EMPTY if waveform.is_unitary else SIDELOBES * band_power(waveform)
    return np.repeat(_numpy(powers[:, 0]) > least, sent.antennas.tx, 0)


def _numpy(values: Tensor) -> np.ndarray:
    return values.detach().double().cpu().numpy()
