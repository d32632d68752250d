# @package _global_
defaults:
  - override /mapper: spim
  - override /waveform: sc_fdma
  - override /channel: rayleigh
  - override /detector: per_user

description: "Wavelet SC-FDMA paper, Fig. 8: group and system sizes of Tables 5 and 6"
# The step of 99 leaves a smoke run one point of each curve.
shared_channel: true
waveform: {cp: 16, blocks: 1}
channel: {taps: 6}
ebn0_db: range(0,31,${by_budget:99,5,5})
stop:
  max_frames: ${by_budget:2,16384,1000000}

curves:
  spim16:
    label: Groups of 16
    mapper: &spim16 {use: spim, n: 16, k: 2, order: 64, rule: two_stage}
  smim16:
    label: Groups of 16
    mapper: &smim16 {use: smim, n: 16, order: 2, num_matrices: 4, rule: two_stage}
  jmsim16:
    label: Groups of 16
    mapper: &jmsim16 {use: jmsim, n: 16, k: 1, order: 16, num_matrices: 1024, rule: two_stage}
    stop:
      max_frames: ${by_budget:2,8192,1000000}
  spim8:
    label: Groups of 8
    mapper: &spim8 {use: spim, n: 8, k: 1, order: 64, rule: two_stage}
  smim8:
    label: Groups of 8
    mapper: &smim8 {use: smim, n: 8, order: 2, num_matrices: 2, rule: two_stage}
  jmsim8:
    label: Groups of 8
    mapper: &jmsim8 {use: jmsim, n: 8, k: 1, order: 8, num_matrices: 8, rule: two_stage}
  case2:
    label: Groups of 16, 128 carriers, 2 users
    mapper: *spim16
    waveform: {size: 128, users: 2}
    channel: {taps: 11}
    stop:
      max_frames: ${by_budget:2,4096,500000}
  case3:
    label: Groups of 16, 128 carriers, 4 users
    mapper: *spim16
    waveform: {size: 128, users: 4}
    channel: {taps: 11}
    stop:
      max_frames: ${by_budget:2,4096,500000}

figures:
  ber:
    title: Gram-Schmidt matrices, one shared channel, per-user MMSE, ML in each group
    groups:
      SPIM: [spim8, spim16, case2, case3]
      SMIM: [smim8, smim16]
      JMSIM: [jmsim8, jmsim16]
