"""Rule 7: gradients are finite."""

from dataclasses import replace

import torch

from torchlink.training import cross_entropy_loss

from ..trial import noise_var
from .check import check, unless


@check(7)
def finite_gradients(trial):
    """On any link, at each point: for the noise, its variance and every parameter."""
    link = trial.link
    draw = trial.draw(len(trial.points) * trial.effort.scale)
    variances = link.anchor.new_tensor([noise_var(each) for each in trial.points])
    inputs = {
        "noise": draw.noise.clone().requires_grad_(),
        "noise_var": variances.repeat(trial.effort.scale).requires_grad_(),
    }
    inputs |= {name: each for name, each in link.named_parameters() if each.requires_grad}
    with torch.enable_grad():
        loss = cross_entropy_loss(link, replace(draw, noise=inputs["noise"]), inputs["noise_var"])
        gradients = torch.autograd.grad(loss, list(inputs.values()), allow_unused=True)
    broken = [
        name
        for name, gradient in zip(inputs, gradients, strict=True)
        if gradient is not None and not gradient.isfinite().all()
    ]
    return unless(broken, f"the gradient is not finite for {', '.join(broken)}")
