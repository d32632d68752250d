# Memory AMP: what Liu and co-authors call CD-MAMP. For the WHTDM paper's, use cd_mamp.
_target_: torchlink.receivers.MAMP
iterations: 30
damping_length: 3
