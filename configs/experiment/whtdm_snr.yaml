# @package _global_
defaults:
  - override /detector: cd_mamp

description: "WHTDM paper, Fig. 2: BER against SNR at three speeds, in its set-up and a fair one"
# The step of 99 leaves a smoke run one point of each curve.
snr_db: range(0,31,${by_budget:99,5,5})
stop:
  max_frames: ${by_budget:4,1280,100000}
sweep:
  channel.speed_kmh: [0, 120, 500]

curves:
  ofdm_paper: {label: OFDM, waveform: ofdm, detector: one_tap, csi: frame}
  whtdm_paper: {label: WHTDM, waveform: whtdm, detector: {use: cd_mamp, memory: false}}
  otfs_paper: {label: OTFS, waveform: otfs, detector: {use: cd_mamp, memory: false}}
  otsm_paper: {label: OTSM, waveform: otsm, detector: {use: cd_mamp, memory: false}}
  afdm_paper: {label: AFDM, waveform: afdm, detector: {use: cd_mamp, memory: false}}
  ofdm: {label: OFDM, waveform: ofdm, detector: lmmse}
  whtdm: {label: WHTDM, waveform: whtdm, detector: lmmse}
  # Above these SNRs the errors are too rare for the quick budget.
  otfs:
    label: OTFS
    waveform: otfs
    detector: lmmse
    snr_db: &reachable range(0,${by_budget:1,21,26},5)
  otsm: {label: OTSM, waveform: otsm, detector: lmmse, snr_db: *reachable}
  afdm:
    label: AFDM
    waveform: afdm
    detector: lmmse
    snr_db: range(0,${by_budget:1,26,31},5)
  ofdm_fresh: {label: "OFDM, fresh CSI", detector: one_tap}
  ofdm_first_block:
    label: OFDM, CSI of the first block
    detector: one_tap
    csi: {use: frame, source: first_block}
  whtdm_memory: {label: "WHTDM, memory", waveform: whtdm, detector: cd_mamp}
  whtdm_band:
    label: WHTDM, band of 8
    waveform: whtdm
    detector: {use: cd_mamp, memory: false, bandwidth: 8}
  whtdm_band_memory:
    label: WHTDM, band of 8 and memory
    waveform: whtdm
    detector: {use: cd_mamp, bandwidth: 8}

figures:
  ber:
    panels: channel.speed_kmh
    groups:
      "Paper's set-up: OFDM with one tap and one estimate a frame; the others with CD-MAMP and fresh CSI":
        [ofdm_paper, whtdm_paper, otfs_paper, otsm_paper, afdm_paper]
      "Fair set-up: LMMSE and fresh CSI for all": [ofdm, whtdm, otfs, otsm, afdm]
  receivers:
    panels: channel.speed_kmh
    groups:
      One-tap OFDM by the age of its CSI (plain OFDM has the frame's mean):
        [ofdm_paper, ofdm_fresh, ofdm_first_block]
      CD-MAMP by memory and band (plain WHTDM has neither):
        [whtdm_paper, whtdm_memory, whtdm_band, whtdm_band_memory]
