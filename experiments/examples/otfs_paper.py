"""Reproduce a paper: zero-padded OTFS with the MRC detector of Thaj and Viterbo.

The reference points at 10 and 15 dB are the output of the authors' public MATLAB programs, run in
Octave. Those at 20 dB are read from their figure for OTSM, a close relative of OTFS.
"""

from torchlink import LMMSE, MRC, OTFS, QAM, TDL, Link, OneTap, study
from torchlink.waveforms import ZeroPadded

FRAMES = 512
SNR_DB = [10, 12.5, 15, 17.5, 20]

# 64 delay bins, of which the last 4 are empty, by 64 Doppler bins.
waveform = ZeroPadded(OTFS, size=64, cp=4, blocks=64, spacing_khz=15)

# As in most OTFS papers, each path has one Doppler shift and lies on the sample grid. The default,
# a Jakes process on each path, has more diversity and gives a far lower BER at a high SNR.
channel = TDL("EVA", speed_kmh=500, carrier_ghz=4, fading="tones", round_delays=True)

detectors = {"One tap": OneTap(), "LMMSE": LMMSE(), "MRC": MRC()}
results = study.run(
    {name: Link(QAM(4), waveform, channel, detector) for name, detector in detectors.items()},
    snr_db=SNR_DB,
    stop={"precision": 0.1, "max_frames": FRAMES},
    reference="${published:otfs_mrc}",  # or a CSV file of your own, with the columns snr_db and ber
)
