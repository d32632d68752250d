"""Selecting frames, and the loop in which each frame stops by itself."""

from dataclasses import dataclass

import pytest
import torch

from torchlink._core.early_stopping import Iteration, hold, iterate
from torchlink._core.frames import PerFrame, own_axes


@dataclass(frozen=True)
class Record(PerFrame):
    values: torch.Tensor
    inner: "Record | None" = None

    _per_frame = own_axes(values=1, inner=1)


class Halving(Iteration):
    """Halves each number until it is below 1."""

    _per_frame = own_axes(values=1)

    def __init__(self, values):
        self.values = values
        self.sizes = []

    def step(self):
        self.sizes.append(self.values.numel())
        self.values = hold(self.running(), self.values / 2, self.values)

    def running(self):
        return self.values[..., 0] >= 1

    def results(self):
        return [self.values]


def test_fields_broadcast_and_nest():
    per_antenna = torch.randn(4, 2, 3)
    record = Record(torch.arange(3.0), Record(per_antenna))
    assert record[1:3].values is record.values
    assert torch.equal(record[1:3].inner.values, per_antenna[1:3])
    part = record.expand((5, 4))[torch.tensor([0, 4]), torch.tensor([3, 1])]
    assert torch.equal(part.values, record.values.expand(2, 3))
    assert torch.equal(part.inner.values, per_antenna[[3, 1]])
    assert part.inner.inner is None and record.inner.values is per_antenna


def test_selection_is_traced_whole():
    def doubled(values):
        return 2 * Record(values, Record(values[:, None])).expand((4,))[1:3].inner.values

    values = torch.randn(4, 3)
    whole = torch.__version__ >= "2.13"  # 2.9 cannot trace copy.copy
    assert torch.equal(
        torch.compile(doubled, backend="eager", fullgraph=whole)(values), doubled(values)
    )


@pytest.mark.parametrize("period", [1, 4, 100])
@pytest.mark.parametrize("batch", [(12,), (3, 4)])
def test_results_and_gradients_do_not_depend_on_when_frames_are_dropped(period, batch):
    exponents = torch.tensor([3, 0, 9, 1, 1, 14, 2, 7, 0, 5, 20, 4]).view(*batch, 1)
    values = (1.5 * 2.0**exponents).requires_grad_()
    state = Halving(values)
    [result] = iterate(state, 16, values, period)
    factors = 0.5 ** (exponents + 1).clamp(max=16)
    assert torch.equal(result, values * factors)
    assert torch.equal(torch.autograd.grad(result.sum(), values)[0], factors)
    assert state.sizes[-1] == (12 if period == 100 else 1 if period == 1 else 2)


def test_the_loop_ends_with_the_last_frame_unless_it_cannot_look():
    for device, steps in (("cpu", 3), ("meta", 9)):
        state = Halving(torch.full((2, 1), 4.0, device=device))
        iterate(state, 9, state.values)
        assert len(state.sizes) == steps
