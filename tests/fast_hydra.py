"""Spare Hydra the work that it would repeat for each of the hundreds of commands in the tests.

The results are the same. Commands that run in a process of their own use Hydra as it is.
"""

import functools
import io
import pickle

import omegaconf
from hydra._internal import defaults_list
from omegaconf import OmegaConf, grammar_parser

_load = OmegaConf.load
_interpolation_map = defaults_list._create_interpolation_map


@functools.cache
def _parsed(text):
    return pickle.dumps(_load(io.StringIO(text)))


def load(file):
    """Parse each text once. Unpickling a config is several times as fast as building it."""
    if not isinstance(file, io.TextIOBase):
        return _load(file)
    return pickle.loads(_parsed(file.read()))


def interpolation_map(overrides, defaults, self_added):
    """Hydra builds this for every file, and reads it only for an interpolated default."""
    if any(each.is_interpolation() for each in defaults):
        return _interpolation_map(overrides, defaults, self_added)
    return None


def install(patch):
    patch.setattr(OmegaConf, "load", staticmethod(load))
    patch.setattr(defaults_list, "_create_interpolation_map", interpolation_map)
    parse = functools.cache(grammar_parser.parse)
    for module in (omegaconf.base, omegaconf._utils):
        patch.setattr(module, "parse", parse)
