"""What a link is drawn from, and which choices are known not to go together."""

import functools
import itertools
from dataclasses import dataclass, field

import yaml
from torchlink.cli.catalogue import CONFIG_DIR

OF_THE_RUN = ("include_prefix", "compile")  # switches that are no part of a link
OFF = 10  # how much more often an optional part is left out than each of its options is chosen


@dataclass(frozen=True)
class Factor:
    """One choice of a link.

    Attributes:
        weights: how often each level is drawn.
        owner: the group on whose option it depends whether this factor has any effect.
        hosts: the options of that group with which it has one.
    """

    weights: dict
    owner: str | None = None
    hosts: frozenset = frozenset()


@dataclass
class Options:
    """The groups of a config folder with the YAML of each option, and all factors."""

    root: dict
    groups: dict[str, dict[str, dict]]
    factors: dict[str, Factor] = field(default_factory=dict)

    def default(self, group):
        return next(each[group] for each in self.root["defaults"][1:] if group in each)

    def having(self, group, *keys):
        """The options of the group that have one of the keys."""
        options = self.groups[group].items()
        return frozenset(name for name, content in options if content.keys() & keys)


@functools.cache
def read_options(folder=CONFIG_DIR):
    """Each YAML file of a group becomes a level of it, and each top-level switch a factor."""
    root = yaml.safe_load((folder / "config.yaml").read_text("utf-8"))
    named = [name for each in root["defaults"] if isinstance(each, dict) for name in each]
    groups = {
        group: {
            file.stem: yaml.safe_load(file.read_text("utf-8"))
            for file in sorted((folder / group).glob("*.yaml"))
        }
        for group in named
        if group != "experiment" and (folder / group).is_dir()
    }
    options = Options(root, groups)
    options.factors = _group_factors(options) | _key_factors(options)
    for key, default in root.items():
        if isinstance(default, bool) and key not in (*options.factors, *OF_THE_RUN):
            options.factors[key] = Factor({default: 3, not default: 1})
    return options


WEIGHTS = {
    "pulse": {"none": 12},
    "receiver": {"model": 30},
    "detector": {"lmmse": 3, "ep": 3, "one_tap": 2},
    "csi": {"auto": 16, "fresh": 3, "iterative": 2},
    "mapper": {"qam": 5, "scma": 0.3},
    "waveform": {"ofdm": 2, "otfs": 2},
    "channel": {"tdl": 5, "paths": 3, "file": 2, "rayleigh": 2, "sionna": 0.05},
    "code": {"ldpc": 3, "sionna": 0.05},
    "frontend": {"none": 5},
    "slm": {"none": 16},
    "sync": {"perfect": 12},
    "tracker": {"none": 24},
    "precoder": {"none": 14},
}
WITH_DETECTOR = frozenset({"model", "cancelling", "centroids"})
# The groups that refuse the most are drawn first, so that they are not crowded out.
FIRST = ("receiver", "detector", "csi", "pilots", "slm", "mapper")


def _group_factors(options):
    factors = {}
    for group in dict.fromkeys([*FIRST, *options.groups]):
        weights = {"none": OFF} | WEIGHTS.get(group, {})
        factors[group] = Factor({name: weights.get(name, 1) for name in options.groups[group]})
    for group in ("detector", "csi"):
        factors[group] = Factor(factors[group].weights, "receiver", WITH_DETECTOR)
    spread = options.having("mapper", "spreading")
    factors["spreading"] = Factor(factors["spreading"].weights, "mapper", spread)
    return factors


def _key_factors(options):
    """A name that is no config key stands for several, which `keys` sets."""

    def of(group, keys, weights):
        return Factor(weights, group, options.having(group, *keys))

    def within(group, names, weights):
        return Factor(weights, group, frozenset(names))

    codes = options.having("code", "n")
    return {
        "waveform.prefix": of("waveform", ["prefix"], {"cyclic": 4, "zero": 1, "frame": 1}),
        "frame": Factor({"16x4": 8, "32x1": 2, "16x8": 1, "4x2": 1}),
        "prefix_length": of("waveform", ["cp"], {"enough": 10, "short": 1}),
        "tx_antennas": Factor({1: 3, 2: 1}),
        "rx_antennas": Factor({1: 4, 2: 4, 4: 1}),
        "overlap": Factor({"none": 30, "equal": 1, "unequal": 1}),
        "tx_correlation": Factor({0: 2, 0.7: 1}),
        "rx_correlation": Factor({0: 3, 0.7: 1, 1: 3, "file": 1}),
        "direct_ray": Factor({"independent": 4, "plane_wave": 1}),
        "charge_prefix": Factor({False: 1, True: 1}),
        "dtype": Factor({"float32": 5, "float64": 1}),
        "offset": Factor({False: 10, True: 1}),
        "turbo": within("code", codes, {0: 2, 2: 1}),
        "interleave": within("code", codes, {None: 2, True: 1, False: 1}),
        "code_index_bits": within("code", codes, {False: 1, True: 1}),
        "mapper.order": of("mapper", ["order"], {2: 1, 4: 4, 16: 2, 64: 1}),
        "guard": of("waveform", ["guard", "path"], {False: 2, True: 1}),
        "waveform.users": of("waveform", ["users"], {1: 1, 2: 3, 4: 1}),
        "shared_channel": of("waveform", ["users"], {False: 2, True: 1}),
        "detector.solver": of("detector", ["solver"], {"auto": 3, "dense": 2, "iterative": 1}),
        "channel.profile": of("channel", ["profile"], {"A": 1, "C": 2, "D": 2, "E": 1, "EPA": 1}),
        "motion": of("channel", ["speed_kmh", "max_doppler"], {"still": 2, "slow": 2, "fast": 1}),
        "channel_file": within(
            "channel", ["file"], {"profile": 1, "rician": 1, "responses": 1, "fixed_tap": 1}
        ),
    }


@dataclass(frozen=True)
class Misfit:
    """Two sets of levels that are mostly refused together; one that begins with "not" is inverted.

    The list only keeps most links runnable. It excuses nothing: each pair is still tried once.
    """

    factor: str
    levels: tuple
    other: str
    other_levels: tuple

    def pairs(self, options):
        named = {self.factor: self.levels, self.other: self.other_levels}
        sides = []
        for name in filter(named.__contains__, options.factors):
            levels = named[name]
            inverted = levels[0] == "not"
            every = options.factors[name].weights
            sides.append([(name, level) for level in every if (level in levels) != inverted])
        return set(itertools.product(*sides))


COMBS = ("comb", "opc", "sopc")
GROUPED = ("im", "spim", "smim", "jmsim", "codebook", "scma")
PRECODED = ("not", "none")
NOT_UNITARY = ("gfdm", "matrix")
OVERLAP = ("not", "none")
SLM = ("not", "none")
CORRELATED = ("not", 0)

MISFITS = [
    Misfit("receiver", ("neural",), "waveform", ("not", "ofdm")),
    Misfit("receiver", ("neural",), "waveform.prefix", ("not", "cyclic")),
    Misfit("receiver", ("neural",), "pilots", ("none", "opc", "sopc")),
    Misfit("receiver", ("neural",), "slm", SLM),
    Misfit("receiver", ("neural",), "turbo", ("not", 0)),
    Misfit("receiver", ("cancelling",), "turbo", ("not", 0)),
    Misfit("receiver", ("cancelling",), "detector", ("ml", "kbest", "mpa")),
    Misfit("sync", ("preamble",), "pilots", ("none", "opc", "sopc")),
    Misfit("sync", ("preamble",), "csi", ("fresh", "frame", "noisy")),
    Misfit("sync", ("preamble",), "channel", ("carriers",)),
    Misfit("sync", ("preamble",), "waveform", ("flat",)),
    Misfit("sync", ("preamble",), "prefix_length", ("short",)),
    Misfit("sync", ("preamble",), "frame", ("4x2",)),
    Misfit("tracker", ("phase",), "receiver", ("neural",)),
    Misfit("pulse", ("wola",), "waveform", ("flat",)),
    Misfit("pulse", ("wola",), "waveform.prefix", ("zero",)),
    Misfit("pulse", ("wola",), "prefix_length", ("short",)),
    Misfit("pulse", ("wola",), "pilots", ("opc", "sopc")),
    Misfit("detector", ("mrc",), "waveform", ("not", "otfs", "otsm")),
    Misfit("detector", ("mrc",), "waveform.prefix", ("not", "zero")),
    Misfit("detector", ("mrc", "mp"), "mapper", GROUPED),
    Misfit("detector", ("per_user",), "tx_antennas", ("not", 1)),
    Misfit("detector", ("per_user",), "waveform", ("not", "sc_fdma")),
    Misfit("detector", ("per_user",), "waveform.prefix", ("not", "cyclic")),
    Misfit("detector", ("per_user",), "rx_antennas", ("not", 1)),
    Misfit("detector", ("per_user",), "slm", SLM),
    Misfit("detector", ("cd_mamp", "unrolled", "unrolled_ep", "mp"), "waveform", NOT_UNITARY),
    Misfit("detector", ("mpa",), "waveform", ("not", "ofdm", "flat")),
    Misfit("detector", ("mpa",), "waveform.prefix", ("not", "cyclic")),
    Misfit("detector", ("mpa",), "mapper.order", (64,)),
    Misfit("detector", ("one_tap", "per_user"), "mapper", ("scma",)),
    Misfit("detector", ("per_user",), "overlap", OVERLAP),
    Misfit("pilots", ("opc", "sopc"), "overlap", OVERLAP),
    Misfit("pilots", ("opc", "sopc", "impulse"), "mapper", ("scma",)),
    Misfit("csi", ("ls", "spline"), "overlap", OVERLAP),
    Misfit("csi", ("ls", "spline"), "mapper", ("scma",)),
    Misfit("detector", ("ml",), "frame", ("not", "4x2")),
    Misfit("detector", ("kbest",), "mapper", GROUPED),
    Misfit("detector", ("ml",), "mapper.order", (16, 64)),
    Misfit("csi", ("ls", "lmmse", "spline", "iterative", "unrolled"), "pilots", ("none",)),
    Misfit("csi", ("ls", "spline"), "pilots", ("superimposed", "impulse")),
    Misfit("csi", ("ls", "spline"), "waveform", ("not", "ofdm")),
    Misfit("csi", ("ls", "spline"), "waveform.prefix", ("not", "cyclic")),
    Misfit("csi", ("ls", "spline"), "tx_antennas", ("not", 1)),
    Misfit("csi", ("threshold",), "pilots", ("not", "impulse")),
    Misfit("csi", ("not", "auto", "lmmse", "spline"), "pilots", ("opc", "sopc")),
    Misfit("pilots", COMBS, "waveform", ("not", "ofdm")),
    Misfit("pilots", COMBS, "waveform.prefix", ("not", "cyclic")),
    Misfit("pilots", ("impulse",), "waveform", ("not", "otfs", "otsm", "afdm")),
    Misfit("pilots", ("impulse", "opc", "sopc"), "frame", ("4x2",)),
    Misfit("mapper", ("smim", "jmsim"), "spreading", ("identity", "hadamard")),
    Misfit("slm", SLM, "waveform", ("otfs", "otsm")),
    Misfit("pilots", ("opc", "sopc"), "tx_antennas", ("not", 1)),
    Misfit("waveform", ("flat",), "channel", ("not", "awgn", "rayleigh", "carriers")),
    Misfit("waveform", ("flat",), "mapper", GROUPED),
    Misfit("mapper", ("sm",), "tx_antennas", (1,)),
    Misfit("mapper", ("sm",), "detector", ("mrc", "mp", "kbest", "per_user")),
    Misfit("mapper", ("sm",), "pilots", ("opc", "sopc")),
    Misfit("mapper", ("sm",), "slm", ("permutation",)),
    Misfit("precoder", PRECODED, "receiver", ("cancelling",)),
    Misfit("code", ("polar", "sionna"), "turbo", ("not", 0)),
    Misfit("code", ("ldpc", "sionna"), "frame", ("4x2",)),
    Misfit("channel", ("carriers",), "waveform.prefix", ("not", "cyclic")),
    Misfit("channel", ("sionna",), "channel.profile", ("EPA",)),
    Misfit("tx_correlation", CORRELATED, "tx_antennas", (1,)),
    Misfit("rx_correlation", CORRELATED, "rx_antennas", (1,)),
    Misfit("tx_correlation", CORRELATED, "channel", ("awgn", "sionna")),
    Misfit("rx_correlation", CORRELATED, "channel", ("awgn", "sionna")),
    Misfit("direct_ray", ("plane_wave",), "channel", ("awgn", "sionna")),
]
