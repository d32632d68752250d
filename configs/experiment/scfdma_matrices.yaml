# @package _global_
defaults:
  - override /mapper: spim
  - override /waveform: sc_fdma
  - override /channel: rayleigh
  - override /detector: per_user

description: "Wavelet SC-FDMA paper, Fig. 7: spreading matrices and group detectors"
# The step of 99 leaves a smoke run one point of each curve.
# The paper's receiver works only if the users share their channel: see scfdma_receivers.
shared_channel: true
waveform: {cp: 16, blocks: 1}
channel: {taps: 6}
ebn0_db: range(0,31,${by_budget:99,3,3})
stop:
  max_frames: ${by_budget:2,8192,1000000}

curves:
  spim_gs:
    label: Gram-Schmidt, two-stage (ML)
    mapper: &spim16 {use: spim, n: 16, k: 2, order: 64, rule: two_stage}
  spim_gs_smld:
    label: Gram-Schmidt, SMLD
    mapper: {<<: *spim16, rule: smld}
    stop: &slow
      max_frames: ${by_budget:2,1024,100000}
  spim_gs_energy:
    label: Gram-Schmidt, energy rule
    mapper: {<<: *spim16, rule: energy}
  spim_dispersion_mld:
    label: Dispersion, MLD
    mapper: {<<: *spim16, rule: mld}
    spreading: &dispersion
      use: dispersion
      trials: ${by_budget:1,4,64}
      samples: 64
      seed: 4  # the median of the seven draws below
    stop: *slow
  spim_dispersion_inverse:
    label: Dispersion, despread by the inverse
    mapper: *spim16
    spreading: *dispersion
  spim_dispersion_adjoint:
    label: Dispersion, despread by the adjoint
    mapper: {<<: *spim16, despread: adjoint}
    spreading: *dispersion
    stop: *slow
  spim_hadamard:
    label: Walsh-Hadamard
    mapper: *spim16
    spreading: hadamard
  spim_identity:
    label: Identity
    mapper: *spim16
    spreading: identity
  spim_subcarrier:
    label: IM on the carriers
    mapper: *spim16
    spreading: identity
    waveform: {precode: false}
  smim_gs:
    label: Gram-Schmidt, two-stage (ML)
    ebn0_db: &low range(0,19,${by_budget:99,3,3})
    mapper: &smim16 {use: smim, n: 16, order: 2, num_matrices: 4, rule: two_stage}
  smim_gs_smld:
    label: Gram-Schmidt, SMLD
    ebn0_db: *low
    mapper: {<<: *smim16, rule: smld}
    stop: *slow
  smim_dispersion_mld:
    label: Dispersion, MLD
    ebn0_db: *low
    mapper: {<<: *smim16, rule: mld}
    spreading: *dispersion
    stop: *slow
  smim_dispersion_inverse:
    label: Dispersion, despread by the inverse
    mapper: *smim16
    spreading: *dispersion
  smim_dispersion_adjoint:
    label: Dispersion, despread by the adjoint
    mapper: {<<: *smim16, despread: adjoint}
    spreading: *dispersion
    stop: *slow
  jmsim_gs:
    label: Gram-Schmidt, two-stage (ML)
    ebn0_db: *low
    mapper: &jmsim16 {use: jmsim, n: 16, k: 1, order: 16, num_matrices: 1024, rule: two_stage}
    stop: *slow
  jmsim_gs_smld:
    label: Gram-Schmidt, SMLD
    ebn0_db: *low
    mapper: {<<: *jmsim16, rule: smld}
    stop: *slow
  jmsim_gs_energy:
    label: Gram-Schmidt, energy rule
    ebn0_db: *low
    mapper: {<<: *jmsim16, rule: energy}
    stop: *slow
  jmsim_dispersion_mld:
    label: Dispersion, MLD
    ebn0_db: *low
    mapper: {<<: *jmsim16, rule: mld}
    spreading: *dispersion
    stop: *slow
  jmsim_dispersion_inverse:
    label: Dispersion, despread by the inverse
    mapper: *jmsim16
    spreading: *dispersion
    stop: *slow
  jmsim_dispersion_adjoint:
    label: Dispersion, despread by the adjoint
    mapper: {<<: *jmsim16, despread: adjoint}
    spreading: *dispersion
    stop: *slow
  awgn_gs:
    label: Gram-Schmidt, two-stage (ML)
    waveform: {blocks: 16}
    mapper: *spim16
    channel: awgn
    detector: one_tap
    ebn0_db: &awgn [6, 8, 10, 12, 14, 15, 16]
  awgn_hadamard:
    label: Walsh-Hadamard
    waveform: {blocks: 16}
    mapper: *spim16
    channel: awgn
    detector: one_tap
    ebn0_db: *awgn
    spreading: hadamard
  awgn_dispersion_inverse:
    label: Dispersion
    waveform: {blocks: 4}
    mapper: *spim16
    channel: awgn
    detector: one_tap
    ebn0_db: range(16,54,${by_budget:99,2,2})
    # The inverse enhances the noise by an amount that differs widely between draws.
    sweep: {spreading.seed: [0, 1, 2, 3, 4, 5, 6]}
    spreading: *dispersion
  awgn_dispersion_mld:
    label: Dispersion, MLD
    mapper: {<<: *spim16, rule: mld}
    channel: awgn
    detector: one_tap
    ebn0_db: *awgn
    spreading: *dispersion
    stop: *slow

figures:
  ber:
    title: Groups of 16, one shared channel, per-user MMSE
    groups:
      SPIM:
        [spim_gs, spim_gs_smld, spim_gs_energy, spim_dispersion_mld, spim_dispersion_inverse,
         spim_dispersion_adjoint, spim_hadamard, spim_identity, spim_subcarrier]
      SMIM:
        [smim_gs, smim_gs_smld, smim_dispersion_mld, smim_dispersion_inverse,
         smim_dispersion_adjoint]
      JMSIM:
        [jmsim_gs, jmsim_gs_smld, jmsim_gs_energy, jmsim_dispersion_mld,
         jmsim_dispersion_inverse, jmsim_dispersion_adjoint]
  awgn:
    title: SPIM, groups of 16, AWGN
    curves: [awgn_gs, awgn_hadamard, awgn_dispersion_mld]
    gain: {at: 1e-3}
  awgn_inverse:
    title: SPIM, groups of 16, AWGN; dispersion despread by the inverse
    curves: [awgn_dispersion_inverse]
    gain: {at: 1e-4}
