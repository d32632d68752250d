from torchlink._released.moved import redirect

redirect(__name__, "torchlink.layout.framing")
