# @package _global_
defaults:
  - override /mapper: spim
  - override /waveform: sc_fdma
  - override /channel: rayleigh

description: SPIM with spreading learned for each detector, from several starts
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
  spim_drawn: &spim
    label: Gram-Schmidt, median draw
    mapper: {use: spim, n: 8, k: 1, order: 64, rule: two_stage}
    ebn0_db: range(17,30,${by_budget:99,3,3})
    pick: {rank: median, ebn0_db: 24}
  spim_closed: {<<: *spim, label: Identity, pick: {}, spreading: identity}
  spim_learned:
    <<: *spim
    label: Learned
    pick: {}
    spreading: &from_identity {use: learned, start: {_target_: torchlink.mapping.Identity}}
    train:
      ebn0_db: [26, 26]
      starts: &drawn [{spreading.start: {_target_: torchlink.mapping.GramSchmidt}}]
  spim_drawn_aware: &spim_aware
    <<: *spim
    mapper: {use: spim, n: 8, k: 1, order: 64, rule: covariance}
    ebn0_db: range(9,22,${by_budget:99,3,3})
    pick: {rank: median, ebn0_db: 18}
  spim_closed_aware: {<<: *spim_aware, label: Identity, pick: {}, spreading: identity}
  spim_learned_aware:
    <<: *spim_aware
    label: Learned
    pick: {}
    spreading: *from_identity
    train: {ebn0_db: [19, 19], starts: *drawn}

# The first curve of a group is the one that gains refer to.
figures:
  ber:
    title: SPIM, two users on the Haar link, 6 Rayleigh taps, LMMSE
    gain: {at: 1e-3}
    groups:
      Euclidean: [spim_closed, spim_drawn, spim_learned]
      Covariance-aware: [spim_closed_aware, spim_drawn_aware, spim_learned_aware]
