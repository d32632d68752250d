_target_: torchlink.receivers.MRC
iterations: 50
damping: null  # 1, and 0.25 from 64 points on
