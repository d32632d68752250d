"""Giving all ranks the weights that rank 0 has written."""

from pathlib import Path

from torchlink.link import Link
from torchlink.simulation.workers import Workers
from torchlink.weights import load_weights


def load_on_all_ranks(link: Link, path: Path, workers: Workers) -> None:
    """Only rank 0 reads: on another node, a network file system may still show an older file."""
    if workers.rank == 0:
        load_weights(link, path)
    if workers.processes > 1:
        state = {name: value.cpu() for name, value in link.state_dict().items()}
        link.load_state_dict(workers.share(state))
