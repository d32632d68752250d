"""The channel between the symbols, Uᴴ·H·U, as a sparse graph."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlink._core.memory import slice_values
from torchlink._core.tensors import abs2
from torchlink._core.tracing import has_values
from torchlink.receivers.operator import Operator

NEGLIGIBLE = 1e-3  # of the noise; weaker entries are no edges, so whole shifts leave one a path
CPU_SLICE = 2**18  # values in the answers to the probes that are sent at once


class Graph(NamedTuple):
    """The edges from each symbol to the outputs that it reaches most strongly.

    Attributes:
        weights: complex ``[edges, frames, blocks, symbols]``; 0 where a symbol has fewer edges.
        targets: of the same shape: the output of each edge, counted through the frame.
        outputs: the demodulated frame, complex ``[frames, outputs]``.
        noise: the power in each output that no edge explains, ``[frames, outputs]``.
    """

    weights: Tensor
    targets: Tensor
    outputs: Tensor
    noise: Tensor

    def of(self, frames: Tensor | slice) -> "Graph":
        weights, targets, outputs, noise = self
        return Graph(weights[:, frames], targets[:, frames], outputs[frames], noise[frames])


def sparse_graph(
    received: Tensor, operator: Operator, noise_var: Tensor, powers: Tensor, entries: int
) -> Graph:
    """Probe the operator with one symbol after the other, and keep ``entries`` of each answer.

    Args:
        received, operator, noise_var: as in `Equaliser.equalise`.
        powers: of the symbols; broadcasts as ``[blocks, symbols]``.
        entries: the most edges of a symbol.
    """
    waveform = operator.waveform
    system_size = operator.system_size
    outputs = operator.outputs(received)
    batch = outputs.shape[:-2]
    systems = 1 if waveform.spans_blocks else waveform.blocks
    frames = batch.numel()
    width = outputs.shape[-2:].numel() // systems
    noise_var = noise_var.expand(*batch, 1, 1).reshape(frames, 1, 1)
    powers = powers.expand(waveform.blocks, operator.symbols).reshape(systems, system_size).T
    symbols = torch.arange(system_size, device=received.device)
    floor = NEGLIGIBLE * noise_var.detach()
    noise = noise_var
    weights = []
    targets = []
    for probed in symbols.split(max(1, slice_values(received, CPU_SLICE) // outputs.numel())):
        units = (probed.unsqueeze(-1) == symbols).to(received.dtype)
        units = units.view(len(probed), *[1] * len(batch), -1, operator.symbols)
        columns = operator.outputs(operator.apply(units)).expand(len(probed), *outputs.shape)
        columns = columns.reshape(len(probed), frames, systems, width)
        strengths = abs2(columns) * powers.index_select(0, probed)[:, None, :, None]
        positions = _strongest(strengths.detach(), floor, min(entries, width))
        strongest = strengths.gather(-1, positions)
        kept = strongest > floor
        noise = noise + strengths.scatter(-1, positions, strongest * ~kept).sum(0)
        weights.append(columns.gather(-1, positions) * kept)
        targets.append(
            positions + width * torch.arange(systems, device=positions.device).unsqueeze(-1)
        )

    edges = max(each.shape[-1] for each in targets)

    def by_edge(pieces: list[Tensor]) -> Tensor:
        padded = [pad(each, (0, edges - each.shape[-1])) for each in pieces]
        edges_first = torch.cat([each.transpose(0, -1) for each in padded], -1)
        return edges_first.reshape(edges, frames, waveform.blocks, operator.symbols)

    return Graph(by_edge(weights), by_edge(targets), outputs.reshape(frames, -1), noise.flatten(1))


def _strongest(strengths: Tensor, floor: Tensor, most: int) -> Tensor:
    """The positions of the largest entries of each row, in falling order.

    There are ``most``, or as many as any row has above ``floor``.
    """
    if not has_values(strengths):
        return strengths.topk(most).indices
    needed = int((strengths - floor).gt_(0).sum(-1).max())
    count = max(1, min(most, needed))
    if not strengths.is_cpu:
        return strengths.topk(count).indices
    # Positive floats sort like their bits. With the position in the lowest bits, a plain maximum
    # finds it, which is up to twenty times as fast as topk.
    width = strengths.shape[-1]
    low_bits = 2 ** (width - 1).bit_length() - 1
    integers = torch.int64 if strengths.dtype == torch.float64 else torch.int32
    keys = strengths.contiguous().view(integers) & ~low_bits
    keys |= torch.arange(width, dtype=integers)
    found = []
    for _ in range(count):
        position = (keys.amax(-1, keepdim=True) & low_bits).long()
        keys.scatter_(-1, position, torch.iinfo(integers).min)
        found.append(position)
    return torch.cat(found, -1)
