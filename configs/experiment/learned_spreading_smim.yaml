# @package _global_
defaults:
  - override /mapper: spim
  - override /waveform: sc_fdma
  - override /channel: rayleigh

description: SMIM with spreading learned for each detector, from several starts
# The step of 99 leaves a smoke run one point of each curve.
task: train
waveform: {cp: 16, blocks: 1}
channel: {taps: 6}
# The same frames for every curve, so that the gains are paired.
stop:
  precision: 0
  max_frames: ${by_budget:2,16384,1000000}
train:
  loss: {cross_entropy: 0, union_bound: 1}
  steps: ${by_budget:1,200,4000}
  frames: ${by_budget:2,64,128}
  learning_rate: 0.05
  validations: ${by_budget:1,4,10}
  validation_frames: ${by_budget:2,2048,8192}
pick:
  draws: ${by_budget:1,25,100}
  frames: ${by_budget:2,2048,16384}

curves:
  smim_drawn: &smim
    label: Gram-Schmidt, median draw
    mapper: {use: smim, n: 4, order: 4, num_matrices: 4, rule: two_stage}
    ebn0_db: range(13,30,${by_budget:99,4,4})
    pick: {rank: median, ebn0_db: 22}
  smim_closed:
    {<<: *smim, label: Unbiased bases, pick: {}, spreading: &turned {use: unbiased, rotate: true}}
  smim_learned:
    <<: *smim
    label: Learned
    pick: {}
    spreading: learned
    train:
      ebn0_db: [23, 23]
      steps: ${by_budget:1,400,4000}
      learning_rate: 0.1
      starts:
        - &closed_start
          spreading.start: {_target_: torchlink.mapping.Unbiased, rotate: true}
        - spreading.start.seed: 1
  smim_drawn_aware: &smim_aware
    <<: *smim
    mapper: {use: smim, n: 4, order: 4, num_matrices: 4, rule: covariance}
    ebn0_db: range(9,22,${by_budget:99,3,3})
    pick: {rank: median, ebn0_db: 17}
  smim_closed_aware: {<<: *smim_aware, label: Unbiased bases, pick: {}, spreading: *turned}
  smim_learned_aware:
    <<: *smim_aware
    label: Learned
    pick: {}
    spreading: learned
    train: {ebn0_db: [17, 17], learning_rate: 0.1, starts: [*closed_start]}

# The first curve of a group is the one that gains refer to.
figures:
  ber:
    title: SMIM, two users on the Haar link, 6 Rayleigh taps, LMMSE
    gain: {at: 1e-3}
    groups:
      Euclidean: [smim_closed, smim_drawn, smim_learned]
      Covariance-aware: [smim_closed_aware, smim_drawn_aware, smim_learned_aware]
