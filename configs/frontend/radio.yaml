# Each impairment exists if its level is given. The amplifier's is backoff_db or aclr_db.
_target_: torchlink.frontend.Radio
amplifier: rapp
backoff_db: null
aclr_db: null
smoothness: 2
oversampling: 4
aclr_offset: 1.22
aclr_width: 1
