# @package _global_
defaults:
  - override /mapper: spim
  - override /waveform: sc_fdma
  - override /channel: rayleigh

description: Learned spreading on the two-user Haar link, for BER and for PAPR
# The step of 99 leaves a smoke run one point of each curve.
task: train
waveform: {cp: 16, blocks: 1}
channel: {taps: 6}
stop:
  max_frames: ${by_budget:2,16384,1000000}
train:
  loss: {cross_entropy: 0, union_bound: 1}
  steps: ${by_budget:1,600,4000}
  frames: ${by_budget:2,64,128}
  learning_rate: 0.1
  validations: 5
  validation_frames: ${by_budget:2,1024,4096}
pick:
  draws: ${by_budget:1,100,100}
  frames: ${by_budget:2,2048,16384}

curves:
  smim_gram_schmidt: &smim
    label: Gram-Schmidt, median of 100
    mapper: {use: smim, n: 4, order: 4, num_matrices: 4, rule: two_stage}
    ebn0_db: range(10,31,${by_budget:99,4,4})
    pick: {rank: median, ebn0_db: 22}
  smim_gram_schmidt_best:
    {<<: *smim, label: "Gram-Schmidt, best of 100", pick: {rank: best, ebn0_db: 22}}
  smim_unbiased:
    {<<: *smim, label: Unbiased bases, pick: {}, spreading: {use: unbiased, rotate: true}}
  smim_learned:
    <<: *smim
    label: Learned
    pick: {}
    spreading: learned
    train: {ebn0_db: [20, 20]}
  smim_gram_schmidt_aware: &smim_aware
    label: Gram-Schmidt, median of 100
    mapper: {use: smim, n: 4, order: 4, num_matrices: 4, rule: covariance}
    ebn0_db: range(8,21,${by_budget:99,3,3})
    pick: {rank: median, ebn0_db: 17}
  smim_gram_schmidt_best_aware:
    {<<: *smim_aware, label: "Gram-Schmidt, best of 100", pick: {rank: best, ebn0_db: 17}}
  smim_unbiased_aware:
    {<<: *smim_aware, label: Unbiased bases, pick: {}, spreading: {use: unbiased, rotate: true}}
  smim_learned_aware:
    <<: *smim_aware
    label: Learned
    pick: {}
    spreading: learned
    weights_from: smim_learned
  jmsim_gram_schmidt: &jmsim
    label: Gram-Schmidt, median of 100
    mapper: {use: jmsim, n: 8, k: 1, order: 8, num_matrices: 8, rule: two_stage}
    ebn0_db: range(10,23,${by_budget:99,3,3})
    pick: {rank: median, ebn0_db: 19}
  jmsim_gram_schmidt_best:
    {<<: *jmsim, label: "Gram-Schmidt, best of 100", pick: {rank: best, ebn0_db: 19}}
  jmsim_unbiased:
    {<<: *jmsim, label: Unbiased bases, pick: {}, spreading: unbiased}
  jmsim_learned:
    <<: *jmsim
    label: Learned
    pick: {}
    spreading: {use: learned, start: {_target_: torchlink.mapping.Unbiased}}
    train:
      ebn0_db: [18, 18]
      loss: {papr: 0.8}
      learning_rate: 0.05
      steps: ${by_budget:1,1500,6000}
  jmsim_gram_schmidt_aware: &jmsim_aware
    label: Gram-Schmidt, median of 100
    mapper: {use: jmsim, n: 8, k: 1, order: 8, num_matrices: 8, rule: covariance}
    ebn0_db: range(6,19,${by_budget:99,3,3})
    pick: {rank: median, ebn0_db: 15}
  jmsim_gram_schmidt_best_aware:
    {<<: *jmsim_aware, label: "Gram-Schmidt, best of 100", pick: {rank: best, ebn0_db: 15}}
  jmsim_unbiased_aware:
    {<<: *jmsim_aware, label: Unbiased bases, pick: {}, spreading: unbiased}
  jmsim_learned_aware:
    <<: *jmsim_aware
    label: Learned
    pick: {}
    spreading: learned
    weights_from: jmsim_learned
  spim_gram_schmidt: &spim
    label: Gram-Schmidt, median of 100
    mapper: {use: spim, n: 8, k: 1, order: 64, rule: two_stage}
    ebn0_db: range(12,29,${by_budget:99,4,4})
    pick: {rank: median, ebn0_db: 24}
  spim_identity:
    {<<: *spim, label: Identity, pick: {}, spreading: identity}
  spim_learned:
    <<: *spim
    label: Learned
    pick: {}
    spreading: learned
    train: {ebn0_db: [24, 24]}
  spim_gram_schmidt_aware: &spim_aware
    label: Gram-Schmidt, median of 100
    mapper: {use: spim, n: 8, k: 1, order: 64, rule: covariance}
    ebn0_db: range(9,22,${by_budget:99,3,3})
    pick: {rank: median, ebn0_db: 18}
  spim_identity_aware:
    {<<: *spim_aware, label: Identity, pick: {}, spreading: identity}
  spim_learned_aware:
    <<: *spim_aware
    label: Learned
    pick: {}
    spreading: learned
    weights_from: spim_learned
  jmsim_papr_median: &peaks
    <<: *jmsim
    pick: {rank: median, by: papr}
  jmsim_papr_best: {<<: *peaks, label: "Gram-Schmidt, best of 100", pick: {rank: best, by: papr}}

figures:
  smim:
    title: SMIM, Euclidean detection
    curves: [smim_gram_schmidt, smim_gram_schmidt_best, smim_unbiased, smim_learned]
    gain: {at: 1e-3}
  smim_aware:
    title: SMIM, covariance-aware detection
    curves:
      - smim_gram_schmidt_aware
      - smim_gram_schmidt_best_aware
      - smim_unbiased_aware
      - smim_learned_aware
    gain: {at: 1e-3}
  jmsim:
    title: JMSIM, Euclidean detection
    curves:
      - jmsim_gram_schmidt
      - jmsim_gram_schmidt_best
      - jmsim_unbiased
      - jmsim_learned
    gain: {at: 1e-3}
  jmsim_aware:
    title: JMSIM, covariance-aware detection
    curves:
      - jmsim_gram_schmidt_aware
      - jmsim_gram_schmidt_best_aware
      - jmsim_unbiased_aware
      - jmsim_learned_aware
    gain: {at: 1e-3}
  spim:
    title: SPIM, Euclidean detection
    curves: [spim_gram_schmidt, spim_identity, spim_learned]
    gain: {at: 1e-3}
  spim_aware:
    title: SPIM, covariance-aware detection
    curves: [spim_gram_schmidt_aware, spim_identity_aware, spim_learned_aware]
    gain: {at: 1e-3}
  jmsim_papr:
    data: papr
    title: JMSIM, 4× oversampling, the worse user; draws ranked by PAPR
    curves: [jmsim_papr_median, jmsim_papr_best, jmsim_unbiased, jmsim_learned]
    gain: {at: 1e-3}
