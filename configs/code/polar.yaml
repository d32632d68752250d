_target_: torchlink.coding.Polar
k: 64
n: 128
