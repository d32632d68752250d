# Each link is written like a curve of an experiment, on the base of tests/released_counts.py.
# DATA stands for this folder, and INPUTS for the files that the script makes.

# Waveforms and detectors, with true CSI
default: {dtype: float32, waveform.blocks: 16, stop.max_frames: 16, snr_db: 10}
ofdm_guard_zf: {waveform.guard: 8, mapper: {order: 16, max_log: true}, detector: {use: one_tap, criterion: zf}, ebn0_db: 10, charge_prefix: true}
ofdm_short_prefix_offset: {waveform.cp: 4, channel: {profile: A, delay_spread_ns: 300, cfo_hz: 9000}, detector: one_tap, snr_db: 15}
whtdm_dense: {waveform: whtdm, channel.speed_kmh: 500, mapper.order: 16, detector.solver: dense, snr_db: 16}
whtdm_iterative: {dtype: float32, waveform: {use: whtdm, size: 256, cp: 64, blocks: 2}, channel.speed_kmh: 500, detector.solver: iterative, snr_db: 8, stop.max_frames: 16}
whtdm_auto_high_snr: {waveform: whtdm, channel.speed_kmh: 1500, mapper.order: 1024, snr_db: 36}
whtdm_cd_mamp: {waveform: whtdm, detector: {use: cd_mamp, iterations: 10}, snr_db: 10}
wht_ofdm_banded: {waveform: wht_ofdm, detector: {use: cd_mamp, iterations: 6, bandwidth: 4, memory: false}, snr_db: 10}
whtdm_unrolled: {waveform: whtdm, detector: {use: unrolled, weights: DATA/released_weights/unrolled_detector.pt}, snr_db: 9}
otfs_ep_dense: {waveform: {use: otfs, size: 32, cp: 16}, channel.speed_kmh: 500, mapper.order: 16, detector: {use: ep, schedule: complex, solver: dense}, snr_db: 14}
otfs_isfft_one_tap: {waveform: {use: otfs, form: isfft}, channel: {profile: D, speed_kmh: 300}, mapper: psk, detector: one_tap, snr_db: 12}
afdm_ep_iterative: {waveform: {use: afdm, size: 256, cp: 64, blocks: 1}, channel.speed_kmh: 500, mapper.order: 16, detector: {use: ep, schedule: complex, solver: iterative, iterations: 4}, snr_db: 15, stop.max_frames: 16}
afdm_pretrained: {dtype: float32, waveform: afdm, channel.speed_kmh: 500, mapper.order: 64, detector: {use: unrolled, weights: pretrained_0_2}, snr_db: 22, stop.max_frames: 16}
ofdm_pretrained: {mapper.order: 16, channel.speed_kmh: 500, detector: {use: unrolled_ep, weights: pretrained_0_2}, snr_db: 16, stop.max_frames: 16}
ifdm_mamp: {waveform: {use: ifdm, size: 256, cp: 64, blocks: 1}, detector: {use: mamp, iterations: 8}, snr_db: 7}
otsm_oamp: {waveform: {use: otsm, size: 32, cp: 16}, channel: {profile: EVA, fading: tones, round_delays: true, doppler_hz: 9000}, detector: {use: oamp, iterations: 4}, snr_db: 6}
ocdm_frame_csi: {waveform: ocdm, csi: frame, channel.speed_kmh: 60, mapper.order: 32, snr_db: 20}
dfts_noisy_csi: {waveform: {use: dfts_ofdm, guard: 16}, channel: {use: rayleigh, taps: 6}, csi: noisy, snr_db: 10}

# Prefixes and discrete paths
zero_padded_mrc: {waveform: {use: otfs, size: 32, cp: 4, blocks: 8, prefix: zero}, channel: {use: paths, max_doppler: 2, doppler_unit: bin}, detector: {use: mrc, iterations: 10}, snr_db: 7}
zero_padded_ofdm: {waveform: {size: 40, cp: 8, prefix: zero}, channel: {use: paths, count: 3, max_delay: 6, max_doppler: 0.2, doppler_law: uniform}, snr_db: 7, stop.max_frames: 64}
frame_prefix_mp: {waveform: {use: otfs, size: 8, cp: 4, blocks: 8, prefix: frame}, channel: {use: paths, max_doppler: 2, doppler_unit: bin, round_doppler: true}, detector: {use: mp, iterations: 10}, snr_db: 4}
frame_prefix_afdm: {waveform: {use: afdm, size: 32, cp: 16, blocks: 2, prefix: frame, c1: 0.05}, channel: {use: paths, delays: [0, 1.5, 3], dopplers: [0, 0.4, -1], powers_db: [0, -3, -6]}, snr_db: 6}

# Index modulation and codebooks
im_ml: {mapper: {use: im, interleaved: true}, channel: carriers, csi: fresh, detector: ml, snr_db: 8}
im_reed_muller_ep: {waveform: whtdm, mapper: {use: im, n: 8, k: 4, patterns: reed_muller, constellation: psk}, detector: {use: ep, schedule: complex, iterations: 3}, snr_db: 8, stop.max_frames: 16}
spim_hadamard: {mapper: {use: spim, n: 4, order: 16}, spreading: hadamard, snr_db: 9}
spim_identity: {mapper: {use: spim, n: 4, k: 2, order: 4, rule: energy}, spreading: identity, channel: awgn, detector: one_tap, snr_db: 3}
smim_learned: {mapper: {use: smim, n: 4}, spreading: learned, channel: rayleigh, snr_db: 8}
smim_file: {mapper: {use: smim, n: 4, rule: mld}, spreading: {use: file, path: INPUTS/matrices.npy}, channel: awgn, detector: one_tap, snr_db: 4}
jmsim_gram_schmidt: {mapper: {use: jmsim, n: 4, num_matrices: 4, rule: two_stage}, detector: one_tap, snr_db: 12}
jmsim_unbiased: {mapper: {use: jmsim, n: 4, order: 4, num_matrices: 4, rule: smld}, spreading: unbiased, channel: awgn, snr_db: 4}
jmsim_dispersion: {mapper: {use: jmsim, n: 4, order: 4, num_matrices: 2}, spreading: {use: dispersion, trials: 2, samples: 16}, snr_db: 8}
codebook: {mapper: {use: codebook, n: 2, bits: 4}, channel: {use: file, path: DATA/profile.csv}, snr_db: 12}

# Several users
users_per_user: {waveform: {use: sc_fdma, size: 32, cp: 16, wavelet: db2}, channel: {use: rayleigh, taps: 4}, detector: per_user, snr_db: 10}
users_dft_one_tap: {waveform: {use: sc_fdma, users: 4, transform: dft, allocation: localised}, detector: one_tap, snr_db: 10}
users_joint_antennas: {waveform: {use: sc_fdma, size: 32, cp: 16}, tx_antennas: 2, rx_antennas: 2, snr_db: 10, stop.max_frames: 16}
users_shared_coded: {waveform: sc_fdma, shared_channel: true, code: {use: polar, k: 64, n: 128}, detector: one_tap, snr_db: 4}
users_scattered: {waveform: {use: sc_fdma, transform: dft}, pilots: {use: scattered, spacing: 4, shift: 1, energy: 0.2}, channel: {use: rayleigh, taps: 3}, snr_db: 10}

# Several antennas
receive_diversity: {dtype: float32, rx_antennas: 4, rx_correlation: 0.7, mapper.order: 16, detector: one_tap, snr_db: 7}
transmit_only: {tx_antennas: 2, waveform: {use: whtdm, size: 32, cp: 16}, snr_db: 15}
antennas_one_tap: {tx_antennas: 2, rx_antennas: 3, tx_correlation: 0.4, rx_correlation: 0.6, detector: one_tap, snr_db: 7, stop.max_frames: 16}
antennas_ep_iterative: {tx_antennas: 2, rx_antennas: 2, waveform: otfs, channel.speed_kmh: 500, detector: {use: ep, schedule: complex, solver: iterative, iterations: 3}, snr_db: 6, stop.max_frames: 8}
antennas_flat_ep: {tx_antennas: 4, rx_antennas: 4, waveform: {size: 1, cp: 0, blocks: 16}, channel: rayleigh, mapper.order: 16, detector: {use: ep, schedule: complex}, snr_db: 15}
antennas_flat_ml: {tx_antennas: 2, rx_antennas: 2, waveform: {size: 16, cp: 4}, channel: {use: rayleigh, taps: 3}, detector: ml, snr_db: 5}
antennas_awgn: {tx_antennas: 2, rx_antennas: 2, channel: awgn, ebn0_db: 0, stop.max_frames: 16}
antennas_paths_zero_padded: {tx_antennas: 2, rx_antennas: 2, waveform: {use: otfs, size: 16, cp: 4, prefix: zero}, channel: {use: paths, max_doppler: 1, doppler_unit: bin}, snr_db: 6}
antennas_direct_ray: {rx_antennas: 2, channel: {profile: D, cfo_hz: 2000}, mapper.order: 16, snr_db: 8}
antennas_scattered: {tx_antennas: 2, rx_antennas: 2, pilots: {use: scattered, energy: 0.15}, waveform.blocks: 8, detector: one_tap, snr_db: 12, stop.max_frames: 8}
antennas_comb: {rx_antennas: 2, pilots: comb, csi: iterative, mapper.order: 16, detector: one_tap, snr_db: 11, stop.max_frames: 16}
antennas_measured: {tx_antennas: 2, rx_antennas: 3, channel: {use: file, path: INPUTS/array_taps.npy, axes: [responses, rx, tx, taps]}, snr_db: 5, stop.max_frames: 16}
measured_taps: {channel: {use: file, path: INPUTS/taps.npy}, waveform: whtdm, snr_db: 8}
sionna_tdl: {dtype: float32, channel: {use: sionna, model: tdl, profile: A}, waveform: {cp: 24, blocks: 16}, detector: one_tap, snr_db: 5, stop.max_frames: 8}

# Pilots and estimators
comb_lmmse: {dtype: float32, pilots: {use: comb, values: qpsk}, detector: one_tap, snr_db: 10}
comb_spline: {pilots: comb, csi: spline, waveform.guard: 8, channel: {use: rayleigh, taps: 4}, snr_db: 12}
opc: {pilots: opc, csi: {use: lmmse, index_rule: glrt}, channel: {use: rayleigh, taps: 2}, detector: one_tap, snr_db: 10}
sopc_im: {pilots: sopc, csi: spline, mapper: im, channel: {use: rayleigh, taps: 2}, detector: one_tap, snr_db: 12}
scattered_ep: {waveform: whtdm, pilots: scattered, detector: {use: ep, schedule: complex, iterations: 3}, ebn0_db: 7, stop.max_frames: 16}
scattered_pilots_alone: {waveform: afdm, pilots: {use: scattered, spacing: 4, energy: 0.2}, csi: {use: iterative, iterations: 0}, snr_db: 10}
superimposed_flat_prior: {waveform: otfs, pilots: {use: superimposed, energy: 0.2}, csi: {use: iterative, prior: flat, max_delay_ns: 900, max_doppler_hz: 4000}, snr_db: 10, stop.max_frames: 16}
impulse_threshold: {waveform: {use: otfs, size: 32, cp: 4, blocks: 8, prefix: zero}, pilots: {use: impulse, guard: 3}, csi: threshold, channel: {use: paths, max_doppler: 2, doppler_unit: bin, round_doppler: true}, snr_db: 9}
impulse_iterative: {waveform: otsm, pilots: impulse, channel: {use: rayleigh, taps: 4}, snr_db: 7}
grid_dmrs: {pilots: {use: grid, blocks: [1, 5]}, waveform: {blocks: 7, guard: 8}, mapper.order: 16, detector: one_tap, snr_db: 16, stop.max_frames: 16}
grid_true_csi: {waveform: whtdm, pilots: {use: grid, comb: 4}, csi: fresh, snr_db: 8}
end_to_end: {waveform: {use: whtdm, blocks: 16}, pilots: {use: scattered, trainable: true}, csi: unrolled, detector: unrolled_ep, weights: DATA/released_weights/end_to_end.pt, snr_db: 7, stop.max_frames: 4}
neural: {dtype: float32, waveform.blocks: 16, pilots: {use: comb, values: qpsk}, receiver: {use: neural, weights: DATA/released_weights/neural_receiver.pt}, snr_db: 10, stop.max_frames: 8}

# Codes and turbo passes
ldpc_flooding: {code: {use: ldpc, k: 256, n: 512, iterations: 10}, detector: one_tap, snr_db: 4}
ldpc_index_bits: {mapper: im, code: {use: ldpc, k: 192, n: 384, schedule: layered, iterations: 5}, code_index_bits: true, interleave: true, snr_db: 3}
polar_im: {mapper: im, code: {use: polar, k: 32, n: 64}, detector: one_tap, snr_db: 6}
turbo_lmmse: {waveform: whtdm, code: &short {use: ldpc, k: 384, n: 512, schedule: layered, iterations: 5}, turbo: 2, snr_db: 6, stop.max_frames: 16}
turbo_ep_estimated: {waveform: otfs, pilots: scattered, code: {<<: *short, k: 320, n: 448}, detector: {use: ep, schedule: complex, iterations: 4}, turbo: 2, snr_db: 6, stop.max_frames: 16}
turbo_antennas: {tx_antennas: 2, rx_antennas: 2, code: *short, detector: one_tap, turbo: 1, snr_db: 6, stop.max_frames: 16}

# Selected mapping and the front end
slm_phase_clipped: {slm: phase, frontend: {use: nonlinear, clip_db: 3, oversampling: 2}, mapper.order: 16, channel: awgn, detector: one_tap, snr_db: 13}
slm_permutation_comb: {slm: {use: permutation, candidates: 4}, pilots: comb, detector: one_tap, ebn0_db: 9}
slm_blind: {slm: {use: phase, candidates: 4, phases: 8, blind: true}, detector: one_tap, snr_db: 12}
amplifier: {frontend: {use: nonlinear, backoff_db: 3, oversampling: 4}, mapper.order: 64, waveform: otfs, snr_db: 24, stop.max_frames: 16}
converters: {frontend: {use: nonlinear, dac_bits: 5, adc_bits: 4, clip_db: 5, clip: iq}, mapper.order: 16, waveform: whtdm, snr_db: 18}
amplifier_antennas: {frontend: {use: nonlinear, backoff_db: 2, adc_bits: 6}, tx_antennas: 2, rx_antennas: 2, detector: one_tap, snr_db: 14, stop.max_frames: 16}
