_target_: torchlink.precoding.EigenPrecoder
layers: 1
delay_s: 0  # the age of the transmitter's CSI at the start of a frame
per_carrier: true  # false takes one matrix for the whole band
