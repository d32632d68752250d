# @package _global_
defaults:
  - override /mapper: spim
  - override /waveform: sc_fdma
  - override /pulse: rrc
  - override /channel: rayleigh
  - override /frontend: radio

description: Learned spreading against random and closed-form matrices, at an ACLR of 30 dB or more
# The step of 99 leaves a smoke run one point of each curve.
task: train
seed: 7
waveform: {cp: 16, blocks: 1}
channel: {taps: 6}
frontend: {aclr_db: 30}
# The same frames for every curve, so that the gains are paired.
stop:
  precision: 0
  max_frames: ${by_budget:2,8192,16384}
train:
  loss: {cross_entropy: 0, union_bound: 1}
  steps: ${by_budget:1,150,250}
  frames: ${by_budget:2,64,64}
  validations: ${by_budget:1,2,2}
  validation_frames: ${by_budget:2,512,512}
  seeds: ${by_budget:1,1,3}
pick:
  by: saturation_snr
  draws: ${by_budget:1,25,100}
  frames: ${by_budget:8,4096,4096}

curves:
  # The fixed designs of SMIM do best with more back-off than the limit asks for. On validation
  # frames, 32.5 dB gains about half a dB. Those of JMSIM do best at the limit.
  smim_median: &smim
    label: Gram-Schmidt, median draw
    mapper: {use: smim, n: 4, order: 4, num_matrices: 4, rule: covariance}
    frontend: {aclr_db: 32.5}
    snr_db: range(22.5,27,${by_budget:99,2,2})
    pick: {rank: median, ebn0_db: 20.5}
  smim_best: {<<: *smim, label: "Gram-Schmidt, best draw", pick: {rank: best, ebn0_db: 20.5}}
  smim_closed: {<<: *smim, label: Unbiased bases, pick: {}, spreading: {use: unbiased, rotate: true}}
  smim_learned:
    <<: *smim
    label: Learned
    pick: {}
    spreading: learned
    frontend: {aclr_db: 30, trainable_backoff: true}
    train: {saturation_snr_db: [29.5, 29.5], learning_rate: 0.1}
  jmsim_median: &jmsim
    label: Gram-Schmidt, median draw
    mapper: {use: jmsim, n: 8, k: 1, order: 8, num_matrices: 8, rule: covariance}
    snr_db: range(14,19,${by_budget:99,2,2})
    pick: {rank: median, ebn0_db: 16}
  jmsim_best: {<<: *jmsim, label: "Gram-Schmidt, best draw", pick: {rank: best, ebn0_db: 16}}
  jmsim_closed: {<<: *jmsim, label: Unbiased bases, pick: {}, spreading: unbiased}
  jmsim_learned:
    <<: *jmsim
    label: Learned
    pick: {}
    spreading: {use: learned, start: {_target_: torchlink.mapping.Unbiased}}
    train: {saturation_snr_db: [22, 22], learning_rate: 0.04}

# The first curve of a group is the one that gains refer to.
figures:
  ber:
    title: Two users on the Haar link, 6 Rayleigh taps, Rapp's amplifier, ACLR ≥ 30 dB
    x: saturation_snr_db
    gain: {at: 1e-3}
    groups:
      SMIM: [smim_closed, smim_median, smim_best, smim_learned]
      JMSIM: [jmsim_closed, jmsim_median, jmsim_best, jmsim_learned]
  over_best_draw:
    x: saturation_snr_db
    gain: {at: 1e-3}
    groups:
      SMIM: [smim_best, smim_learned]
      JMSIM: [jmsim_best, jmsim_learned]
