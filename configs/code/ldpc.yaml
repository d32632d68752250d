_target_: torchlink.coding.LDPC
k: 1024
n: 2048
iterations: 20
schedule: flooding  # or layered, which is faster and needs 10 iterations for the same error rate
bit_interleaver: null  # true is what 5G does; null is off, with a warning from 16QAM up
