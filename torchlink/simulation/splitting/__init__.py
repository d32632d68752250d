"""Error rates beyond the reach of counting, by subset simulation.

`laws`, `tape` and `frames` turn a link into a function of Gaussian latents. `moves`, `descent` and
`pilot` carry its failing frames to a high SNR. The others make rows of that, and store them.
"""
