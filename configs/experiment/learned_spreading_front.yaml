# @package _global_
defaults:
  - override /mapper: spim
  - override /waveform: sc_fdma
  - override /channel: rayleigh

description: JMSIM with spreading learned for each detector, and its BER against PAPR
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
  jmsim_drawn: &jmsim
    label: Gram-Schmidt, median draw
    mapper: {use: jmsim, n: 8, k: 1, order: 8, num_matrices: 8, rule: two_stage}
    ebn0_db: "${by_budget:19,'range(11,24,2)','range(11,24,2)'}"
    pick: {rank: median, ebn0_db: 19}
  jmsim_closed: {<<: *jmsim, label: Unbiased bases, pick: {}, spreading: unbiased}
  jmsim_learned: &jmsim_learned
    <<: *jmsim
    label: Learned for BER
    pick: {}
    spreading: &from_unbiased {use: learned, start: {_target_: torchlink.mapping.Unbiased}}
    train:
      ebn0_db: [20, 20]
      starts: &drawn [{spreading.start: {_target_: torchlink.mapping.GramSchmidt}}]
  jmsim_light:
    {<<: *jmsim_learned, label: PAPR weight 0.2, train: {ebn0_db: [20, 20], loss: {papr: 0.2}}}
  jmsim_even:
    {<<: *jmsim_learned, label: PAPR weight 0.6, train: {ebn0_db: [20, 20], loss: {papr: 0.6}}}
  jmsim_heavy:
    {<<: *jmsim_learned, label: PAPR weight 2, train: {ebn0_db: [20, 20], loss: {papr: 2}}}
  jmsim_drawn_aware: &jmsim_aware
    <<: *jmsim
    mapper: {use: jmsim, n: 8, k: 1, order: 8, num_matrices: 8, rule: covariance}
    ebn0_db: range(8,19,${by_budget:99,2.5,2.5})
    pick: {rank: median, ebn0_db: 15}
  jmsim_closed_aware: {<<: *jmsim_aware, label: Unbiased bases, pick: {}, spreading: unbiased}
  jmsim_learned_aware:
    <<: *jmsim_aware
    label: Learned
    pick: {}
    spreading: *from_unbiased
    train: {ebn0_db: [15.5, 15.5], starts: *drawn}

# The first curve of a group is the one that gains refer to.
figures:
  ber:
    title: JMSIM, two users on the Haar link, 6 Rayleigh taps, LMMSE
    gain: {at: 1e-3}
    groups:
      Euclidean: [jmsim_closed, jmsim_drawn, jmsim_learned]
      Covariance-aware: [jmsim_closed_aware, jmsim_drawn_aware, jmsim_learned_aware]
  front:
    data: front
    title: JMSIM, Euclidean detection, Eb/N0 19 dB
    where: {ebn0_db: 19}
    curves: [jmsim_drawn, jmsim_closed, jmsim_learned, jmsim_light, jmsim_even, jmsim_heavy]
