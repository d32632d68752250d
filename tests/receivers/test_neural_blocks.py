"""The neural receiver's residual block against PyTorch's own layers."""

import pytest
import torch
from support import assert_close
from torch.nn.functional import conv2d, glu

from torchlink.receivers.neural.residual import Residual, _WithOwnGradient


def textbook(block, features):
    image = features.permute(2, 3, 0, 1)
    blocks, bins = block.dilation
    around = torch.arange(-2 * bins, image.shape[-1] + 2 * bins) % image.shape[-1]
    options = {"padding": (blocks, 0), "dilation": block.dilation, "groups": image.shape[1]}
    filtered = conv2d(image[..., around], block.filters.weight, **options)
    return features + glu(block.mixture(filtered.permute(2, 3, 0, 1)))


@pytest.mark.parametrize("dilation", [(1, 1), (3, 2), (2, 4)], ids=str)
@pytest.mark.parametrize("frame", [(7, 16), (1, 3), (3, 10)], ids=str)
@pytest.mark.parametrize(("frames", "width"), [(1, 3), (3, 16)])
def test_the_block_and_its_gradients_are_those_of_plain_layers(dilation, frame, frames, width):
    block = Residual(width, dilation)
    features = torch.randn(*frame, frames, width, requires_grad=True)
    gradient = torch.randn(features.shape[::-1]).permute(3, 2, 1, 0)
    results = []
    for output in (block(features), textbook(block, features)):
        inputs = features, *block.parameters()
        results.append([output, *torch.autograd.grad(output, inputs, gradient)])
    for ours, theirs in zip(*results, strict=True):
        assert_close(ours, theirs, 1e-4)


def test_the_block_has_forward_and_second_derivatives():
    block = Residual(2, (1, 2)).double()
    features = torch.randn(2, 4, 2, 2, dtype=torch.float64, requires_grad=True)
    inputs = (1, 2), features, *block.parameters()
    options = {"fast_mode": True}
    assert torch.autograd.gradcheck(
        _WithOwnGradient.apply, inputs, check_forward_ad=True, **options
    )
    assert torch.autograd.gradgradcheck(_WithOwnGradient.apply, inputs, **options)
