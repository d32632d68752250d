"""Small links that cover all config options, and the seeded counts that a release gave for them.

`python tests/released_counts.py NAME...` stores the counts of those links anew, with whichever
torchlink is on PYTHONPATH. Do that only for a new link, or after correcting a wrong result.
Without names it stores those of the links that have none yet.
"""

import functools
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
import yaml
from torchlink.cli.build import build_link
from torchlink.cli.catalogue import CONFIG_DIR, GROUPS, Catalogue, read_yaml, register_resolvers
from torchlink.cli.overrides import Variant

from torchlink.simulation import simulate_ber

DATA = Path(__file__).parent / "data"
COUNTS = DATA / "released_counts.json"
# In double precision no tie is so near that another processor would round it the other way.
BASE = {"dtype": "float64", "waveform.blocks": 4, "stop.max_frames": 32, "seed": 5}
LINKS = yaml.safe_load((DATA / "released_links.yaml").read_text(encoding="utf-8"))


def write_inputs(folder):
    """The files of a user that some of the links read."""
    generator = np.random.RandomState(0)  # NumPy never changes this generator's numbers.

    def gaussian(*shape):
        return generator.randn(*shape) + 1j * generator.randn(*shape)

    np.save(folder / "taps.npy", gaussian(200, 5) * 0.6 ** np.arange(5))
    np.save(folder / "array_taps.npy", gaussian(200, 3, 2, 4) * 0.6 ** np.arange(4))
    matrices = gaussian(2, 4, 4)
    np.save(folder / "matrices.npy", matrices / np.linalg.norm(matrices, axis=1, keepdims=True))


@functools.cache
def default_config():
    register_resolvers()
    config = dict(read_yaml(CONFIG_DIR / "config.yaml"))
    listed = {group: o for entry in config.pop("defaults")[1:] for group, o in entry.items()}
    choices = {group: listed[group] for group in GROUPS}
    catalogue = Catalogue([CONFIG_DIR], choices)
    del config["hydra"], config["output_dir"]
    config |= {group: catalogue.load(group, option) for group, option in choices.items()}
    return Variant(config, choices, catalogue, frozenset()).changed(BASE)


def config_of(name, inputs):
    keys = json.dumps(LINKS[name])
    keys = keys.replace("INPUTS", inputs.as_posix()).replace("DATA", DATA.as_posix())
    return default_config().changed(json.loads(keys)).resolved()


def measure(name, inputs):
    """The link's row of results, less its timings and intervals."""
    config = config_of(name, inputs)
    axis = "snr_db" if config["ebn0_db"] is None else "ebn0_db"
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        [row] = simulate_ber(
            build_link(config, torch.device("cpu")),
            **{axis: config[axis]},
            precision=0,
            max_frames=config["stop"]["max_frames"],
            seed=config["seed"],
        )
    left_out = ("seconds", "ms_per_frame", "stopped_by", "_low", "_high")
    return {column: value for column, value in row.items() if not column.endswith(left_out)}


def store(names):
    counts = json.loads(COUNTS.read_text()) if COUNTS.exists() else {}
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        for name in names or [name for name in LINKS if name not in counts]:
            before = counts.get(name, {}).get("bit_errors")
            start = time.process_time()
            counts[name] = row = measure(name, Path(folder))
            seconds = time.process_time() - start
            print(f"{name}: {before} -> {row['bit_errors']} of {row['bits']}, {seconds:.2f} s")
            lines = [f'"{each}": {json.dumps(counts[each])}' for each in LINKS if each in counts]
            COUNTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    torch.set_num_threads(1)
    store(sys.argv[1:])
