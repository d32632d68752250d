# @package _global_
defaults:
  - override /mapper: spim
  - override /waveform: sc_fdma
  - override /channel: rayleigh

description: "Wavelet SC-FDMA paper, Table 3: its receiver against joint and covariance-aware ones"
# The step of 99 leaves a smoke run one point of each curve.
waveform: {cp: 16, blocks: 1}
channel: {taps: 6}
ebn0_db: range(4,35,${by_budget:99,3,3})
stop:
  max_frames: ${by_budget:2,32768,1000000}

curves:
  spim16_own_mmse:
    label: Own channels, paper's MMSE
    mapper: &spim16 {use: spim, n: 16, k: 2, order: 64, rule: two_stage}
    detector: per_user
    ebn0_db: &later range(10,41,${by_budget:99,3,3})
  spim16_shared_mf:
    label: Shared channel, paper's MF
    mapper: *spim16
    detector: {use: per_user, criterion: mf}
    shared_channel: true
    ebn0_db: *later
  spim16_shared_zf:
    label: Shared channel, paper's ZF
    mapper: *spim16
    detector: {use: per_user, criterion: zf}
    shared_channel: true
    ebn0_db: *later
  spim16_shared_mmse:
    label: Shared channel, paper's MMSE
    mapper: *spim16
    detector: per_user
    shared_channel: true
    ebn0_db: *later
  spim16_joint:
    label: Own channels, joint LMMSE
    mapper: *spim16
    ebn0_db: *later
  smim8_own_mmse:
    label: Own channels, paper's MMSE
    mapper: &smim8 {use: smim, n: 8, order: 2, num_matrices: 2, rule: two_stage}
    detector: per_user
  smim8_shared_mf:
    label: Shared channel, paper's MF
    mapper: *smim8
    detector: {use: per_user, criterion: mf}
    shared_channel: true
  smim8_shared_zf:
    label: Shared channel, paper's ZF
    mapper: *smim8
    detector: {use: per_user, criterion: zf}
    shared_channel: true
  smim8_shared_mmse:
    label: Shared channel, paper's MMSE
    mapper: *smim8
    detector: per_user
    shared_channel: true
  smim8_joint:
    label: Own channels, joint LMMSE
    mapper: *smim8
  smim8_euclidean:
    label: Euclidean
    mapper: *smim8
  spim8_euclidean:
    label: Euclidean
    mapper: &spim8 {use: spim, n: 8, k: 1, order: 64, rule: two_stage}
  jmsim8_euclidean:
    label: Euclidean
    mapper: &jmsim8 {use: jmsim, n: 8, k: 1, order: 8, num_matrices: 8, rule: two_stage}
  spim8_aware:
    label: Covariance-aware
    mapper: {<<: *spim8, rule: covariance}
    ebn0_db: &aware range(8,25,${by_budget:99,2,2})
  smim8_aware:
    label: Covariance-aware
    mapper: {<<: *smim8, rule: covariance}
    ebn0_db: *aware
  jmsim8_aware:
    label: Covariance-aware
    mapper: {<<: *jmsim8, rule: covariance}
    ebn0_db: *aware
  spim16_cost:
    label: SPIM
    mapper: *spim16
    sweep: &rules {mapper.rule: [mld, smld, two_stage]}
  smim16_cost:
    label: SMIM
    mapper: &smim16 {use: smim, n: 16, order: 2, num_matrices: 4, rule: two_stage}
    sweep: *rules
  jmsim16_cost:
    label: JMSIM
    mapper: &jmsim16 {use: jmsim, n: 16, k: 1, order: 16, num_matrices: 1024, rule: two_stage}
    sweep: *rules

figures:
  equalisers:
    groups:
      SPIM, groups of 16:
        [spim16_joint, spim16_own_mmse, spim16_shared_mf, spim16_shared_zf, spim16_shared_mmse]
      SMIM, groups of 8:
        [smim8_joint, smim8_own_mmse, smim8_shared_mf, smim8_shared_zf, smim8_shared_mmse]
    gain: {at: 1e-3}
  covariance:
    title: Own channels, joint LMMSE, groups of 8
    groups:
      SPIM: [spim8_euclidean, spim8_aware]
      SMIM: [smim8_euclidean, smim8_aware]
      JMSIM: [jmsim8_euclidean, jmsim8_aware]
    gain: {at: 1e-3}
  search_cost:
    data: search_cost
    title: Groups of 16
    curves: [spim16_cost, smim16_cost, jmsim16_cost]
