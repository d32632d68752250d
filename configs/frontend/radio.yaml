# Each impairment exists if its level is given. The amplifier's is backoff_db or aclr_db.
_target_: torchlink.frontend.Radio
amplifier: rapp
backoff_db: null
aclr_db: null
smoothness: 2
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
