# @package _global_
defaults:
  - override /mapper: spim
  - override /waveform: sc_fdma
  - override /channel: awgn

description: "Wavelet SC-FDMA paper, Fig. 10: the PAPR of SPIM, SMIM and JMSIM"
task: papr
stop:
  max_frames: ${by_budget:2,16384,1000000}
sweep:
  waveform.transform: [dwt, dft]
  oversampling: [1, 4]

curves:
  spim:
    label: SPIM
    mapper: &spim16 {use: spim, n: 16, k: 2, order: 64, rule: two_stage}
  smim:
    label: SMIM
    mapper: &smim16 {use: smim, n: 16, order: 2, num_matrices: 4, rule: two_stage}
  jmsim:
    label: JMSIM
    mapper: &jmsim16 {use: jmsim, n: 16, k: 1, order: 16, num_matrices: 1024, rule: two_stage}
  subcarrier:
    label: IM on the carriers
    mapper: *spim16
    spreading: identity
    waveform: {precode: false}

figures:
  papr: {title: "Haar, the worse of two users", panels: oversampling, where: {waveform.transform: dwt}}
  papr_fft: {title: "FFT, the worse of two users", panels: oversampling, where: {waveform.transform: dft}}
