_target_: torchlink.frontend.Radio
