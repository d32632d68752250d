_target_: torchlink.channels.RayleighCarriers
cfo_hz: null
