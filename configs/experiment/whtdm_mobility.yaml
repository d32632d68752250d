# @package _global_
defaults:
  - override /detector: cd_mamp

description: "WHTDM paper, Fig. 3: BER against speed for three delay spreads"
snr_db: 20
stop:
  max_frames: ${by_budget:2,768,100000}
sweep:
  channel.delay_spread_ns: [30, 100, 300]
  channel.speed_kmh: [0, 60, 120, 300, 500]

curves:
  ofdm_paper: {label: OFDM, waveform: ofdm, detector: one_tap, csi: frame}
  whtdm_paper: {label: WHTDM, waveform: whtdm, detector: {use: cd_mamp, memory: false}}
  otfs_paper: {label: OTFS, waveform: otfs, detector: {use: cd_mamp, memory: false}}
  otsm_paper: {label: OTSM, waveform: otsm, detector: {use: cd_mamp, memory: false}}
  afdm_paper: {label: AFDM, waveform: afdm, detector: {use: cd_mamp, memory: false}}
  ofdm: {label: OFDM, waveform: ofdm, detector: lmmse}
  whtdm: {label: WHTDM, waveform: whtdm, detector: lmmse}
  otfs: {label: OTFS, waveform: otfs, detector: lmmse}
  otsm: {label: OTSM, waveform: otsm, detector: lmmse}
  afdm: {label: AFDM, waveform: afdm, detector: lmmse}

figures:
  ber:
    x: channel.speed_kmh
    panels: channel.delay_spread_ns
    groups:
      "Paper's set-up: OFDM with one tap and one estimate a frame; the others with CD-MAMP and fresh CSI":
        [ofdm_paper, whtdm_paper, otfs_paper, otsm_paper, afdm_paper]
      "Fair set-up: LMMSE and fresh CSI for all": [ofdm, whtdm, otfs, otsm, afdm]
