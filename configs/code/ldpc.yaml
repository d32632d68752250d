_target_: torchlink.interop.LDPC
k: 1024
n: 2048
iterations: 20
