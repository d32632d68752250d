# Each impairment exists if its level is given. The amplifier's is backoff_db or aclr_db.
_target_: torchlink.frontend.Radio
amplifier: rapp  # or polynomial, limiter, null
backoff_db: null
aclr_db: null
trainable_backoff: false  # from backoff_db on, or as a margin over the back-off for aclr_db
smoothness: 2
predistorter: null  # or neural, clip_and_filter, successive; each is trainable
transmit_taps: 0  # of a trainable filter inside the pulse's band, such as 17
receive_taps: 0
oversampling: 4
aclr_offset: 1.22
aclr_width: 1
phase_noise_hz: null  # the linewidth of a Wiener process
phase_noise_model: null  # or tr38803, set_a
carrier_ghz: ${oc.select:channel.carrier_ghz,28}  # of that model
iq_gain_db: 0
iq_phase_deg: 0
iq_correction: false
clock_ppm: 0
