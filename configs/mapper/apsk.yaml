_target_: torchlink.mapping.APSK
order: 16
rings: null  # the points on each ring; by default DVB-S2's
ring_ratio: null  # each outer radius over the inner one; by default DVB-S2's for the rate 3/4
max_log: false
trainable: false  # true trains each point; rings trains only the radii
