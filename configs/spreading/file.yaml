_target_: torchlink.mapping.MatrixFile
path: null
variable: null
matrix_axis: null
