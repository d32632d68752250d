"""From a choice to config keys, as the command line takes them."""

import math
import random

from torchlink.frontend.emission import MIN_SAMPLES

from . import files
from .options import GROUPED, NOT_UNITARY

SPACING_KHZ = 120
SPEEDS_KMH = {"still": 0, "slow": 60, "fast": 500}
DOPPLER_SPACINGS = {"still": None, "slow": 0.02, "fast": 0.3}
DELAY_SPREAD_SAMPLES = {"A": 0.5, "C": 0.5, "D": 0.25, "E": 0.25}  # the others have fixed delays
LOW_SNR_DB, MIDDLE_SNR_DB, HIGH_SNR_DB = (-5, 0, 3), (6, 9, 12), (30, 35, 45)

# The values of further keys, for any option that has the key. A key of true or false that is not
# listed here is flipped now and then. Any other keeps its default.
VALUES = {
    "mapper.constellation": ["qam", "qam", "psk"],
    "mapper.patterns": ["combinadic", "lexicographic"],
    "mapper.mapping": ["on", "on", "off"],
    "mapper.despread": ["inverse", "adjoint"],
    "spreading.trials": [2],
    "spreading.samples": [16],
    "waveform.form": ["zak", "isfft"],
    "waveform.wht": ["after", "before"],
    "waveform.transform": ["dwt", "dft"],
    "waveform.wavelet": ["haar", "haar", "db2"],
    "waveform.allocation": ["interleaved", "localised"],
    "pulse.roll_off": [0.22, 0.22, 0.5],
    "pulse.ramp": [1, 2],
    "waveform.subsymbols": [2],
    "waveform.prototype": ["rc", "rrc"],
    "waveform.roll_off": [0.6, 0.9],
    "channel.taps": [1, 2, 3],
    "channel.fading": ["jakes", "jakes", "tones"],
    "channel.doppler_law": ["jakes", "uniform"],
    "channel.model": ["cdl", "tdl"],
    "channel.normalise": [True],
    "receiver.iterations": [2],
    "receiver.amplifier": ["known", "known", "fitted"],
    "receiver.width": [4],
    "receiver.depth": [1],
    "detector.layers": [4],
    "detector.criterion": ["mmse", "mmse", "zf"],
    "detector.schedule": ["annealed", "annealed", "annealed", "published", "complex"],
    "detector.k": [4, 16],
    "csi.source": ["mean", "first_block"],
    "csi.interpolation": ["nearest", "linear", "lmmse"],
    "csi.error_var": [0.01, 0.1, "mmse"],
    "csi.timing_slack": [None, None, None, 0.5],
    "csi.prior": ["channel", "channel", "channel", "flat"],
    "csi.phase_noise_hz": [0, 0, 0, 100],
    "pilots.values": ["ones", "qpsk"],
    "slm.candidates": [2, 4],
    "slm.permute": [],
    "code.iterations": [5],
    "code.schedule": ["flooding", "layered"],
    "code.bit_interleaver": [None, None, True],
    "code.family": ["polar", "convolutional", "turbo"],
    "frontend.clip_db": [None, 3, 6],
    "frontend.clip": ["envelope", "iq"],
    "frontend.dac_bits": [None, None, 5],
    "frontend.adc_bits": [None, None, 6],
    "frontend.backoff_db": [None, 3, 6, 6],
    "frontend.trainable_backoff": [],
    "frontend.oversampling": [1, 1, 2],
    "frontend.phase_noise_hz": [None, None, 100],
    "frontend.phase_noise_model": [None, None, None, "tr38803", "set_a"],
    "frontend.iq_gain_db": [0, 0, 1],
    "frontend.iq_phase_deg": [0, 0, 5],
    "frontend.clock_ppm": [0, 0, 200],
    "tracker.passes": [1, 3],
}
AROUND_AN_AMPLIFIER = {
    "predistorter": [None, None, None, "neural", "clip_and_filter", "successive"],
    "transmit_taps": [0, 0, 5],
    "receive_taps": [0, 0, 5],
    "trainable_backoff": [False, False, True],
}
FLIPPED = 0.2
SEARCHED_BITS = 8
PILOT_CODES = ("opc", "sopc")
INDEXED = ("im", "spim", "smim", "jmsim", "sm")
# The defaults of these detectors would take most of the sampler's time.
ITERATIONS = {"mp": 10, "mrc": 8, "cd_mamp": 12, "mamp": 8, "oamp": 5, "ep": 4, "graph_ep": 4}


def keys_of(choice, number, options):
    """The keys of the link with this number. Those of its code are left to `fit_code`."""
    link = Draft(choice, number, options)
    link.vary_further_keys()
    link.set_waveform()
    link.set_channel()
    link.set_precoder()
    link.set_pilots()
    link.set_mapper()
    link.set_overlap()
    link.set_receiver()
    link.set_amplifier()
    link.set_points()
    return link.without_defaults() | {"seed": number}


class Draft:
    """The keys of one link, while they are sized to fit each other."""

    def __init__(self, choice, number, options):
        self.choice = choice
        self.number = number
        self.options = options
        self.keys = {group: choice[group] for group in options.groups if group in choice}
        for name, level in choice.items():
            if "." in name or name in options.root:
                self.keys[name] = level
        self.symbols, self.blocks = map(int, choice["frame"].split("x"))
        self.users = choice.get("waveform.users", 1)
        self.overlapping = 1 if choice["overlap"] == "none" else 2
        if choice["mapper"] == "scma":
            self.overlapping = 3
        self.senders = self.overlapping * choice["tx_antennas"]
        if "size" not in self.defaults("waveform"):  # each block is a single symbol
            self.blocks *= self.symbols // 2
            self.symbols = 1
        elif choice.get("detector") == "ml":
            self.shrink_search()
        elif choice["pilots"] == "impulse" and choice["mapper"] in GROUPED:
            self.blocks = max(self.blocks, 2)  # Its guard leaves an odd number of symbols in each.
        self.size = 2 * self.symbols if choice.get("guard") else self.symbols

    @property
    def has_index_bits(self):
        return self.choice["mapper"] in INDEXED or self.choice["pilots"] in PILOT_CODES

    @property
    def estimates(self):
        is_told = self.choice.get("csi", "fresh") in ("fresh", "frame", "noisy")
        return self.choice["pilots"] != "none" and not is_told

    def shrink_search(self):
        """A search of 2²⁰ codewords is allowed, and would take as long as a thousand links."""
        choice = self.choice
        bits = math.log2(choice.get("mapper.order", 4)) * self.senders
        if choice["frame"] != "4x2":
            self.symbols = 64  # far beyond the limit, unless the symbols do not interfere
            self.blocks = 1
            return
        if choice["waveform"] in ("otfs", "otsm") or choice.get("waveform.prefix") == "frame":
            self.blocks = 1 if 8 * bits > SEARCHED_BITS else 2
        if 4 * bits > SEARCHED_BITS:
            self.symbols = 2

    def pick(self, name, values):
        """Each key has a stream of its own, so that a new key leaves the others as they were."""
        return random.Random(f"{self.number} {name}").choice(values)

    def defaults(self, group):
        return self.options.groups[group][self.choice[group]] if group in self.choice else {}

    def set(self, group, **values):
        """Those of the keys that the chosen option has."""
        known = self.defaults(group)
        self.keys |= {f"{group}.{key}": value for key, value in values.items() if key in known}

    def vary_further_keys(self):
        for group in self.options.groups:
            for key, default in self.defaults(group).items():
                name = f"{group}.{key}"
                if VALUES.get(name):
                    self.keys[name] = self.pick(name, VALUES[name])
                elif isinstance(default, bool) and name not in VALUES:
                    flipped = random.Random(f"{self.number} {name}").random() < FLIPPED
                    self.keys[name] = default != flipped

    def set_waveform(self):
        cp = 1 if self.choice.get("prefix_length") == "short" else 8
        if cp > 1 and self.choice.get("sync") == "preamble":
            cp = 16  # a fractional delay lengthens the channel
        # Zeros are a part of the block, and many transforms need a power of two beside them.
        zeros = cp if self.choice.get("waveform.prefix") == "zero" else 0
        guard = self.size - self.symbols
        self.set("waveform", size=self.size + zeros, cp=cp, blocks=self.blocks, guard=guard)
        self.set("waveform", path=files.modulator_file(self.size, self.symbols))
        if "subsymbols" in self.defaults("waveform"):  # its guard counts subcarriers
            self.set("waveform", guard=guard // self.keys["waveform.subsymbols"])

    def set_channel(self):
        sample_ns = 1e6 / (SPACING_KHZ * self.keys.get("waveform.size", 1))
        motion = self.choice.get("motion", "still")
        self.set("channel", speed_kmh=SPEEDS_KMH[motion], max_doppler=DOPPLER_SPACINGS[motion])
        spread = DELAY_SPREAD_SAMPLES.get(self.choice.get("channel.profile"), 0)
        self.set("channel", min_lag=-2, max_lag=6)
        if self.choice["pilots"] in PILOT_CODES:  # they can be read through a few taps only
            spread /= 3
            self.set("channel", min_lag=0, max_lag=3)
        if spread:
            self.set("channel", delay_spread_ns=round(spread * sample_ns))
        if self.choice["channel"] == "paths":
            forms = [{"delays": [0, 1, 3]}, {"delays": [0, 1.4]}, {"count": 2, "max_delay": 3}]
            self.set("channel", **self.pick("paths", forms))
            self.set("channel", round_doppler=False)
        if self.symbols == 1:
            self.set("channel", taps=1)
        if kind := self.choice.get("channel_file"):
            if kind in ("responses", "fixed_tap"):  # the keys of a delay profile do not apply
                self.set("channel", **self.defaults("channel"))
                self.set("channel", normalise=self.pick("normalise", [True, "each"]))
            self.set("channel", path=files.channel_file(kind))
        if self.choice["offset"]:
            self.set("channel", cfo_hz=20 * SPACING_KHZ)
        if self.choice["rx_correlation"] == "file":
            self.keys["rx_correlation"] = files.correlation_file(self.choice["rx_antennas"])

    def set_precoder(self):
        """``tx_antennas`` of the choice counts the layers, to which a precoder adds antennas."""
        if self.choice["precoder"] == "none":
            return
        layers = self.choice["tx_antennas"]
        self.keys["tx_antennas"] = layers + self.pick("antennas", [1, 2])
        self.set("precoder", layers=layers)
        if self.pick("file", [False, True]):
            self.set("precoder", path=files.precoder_file(self.keys["tx_antennas"], layers))
        if self.choice.get("waveform.prefix") == "zero" or self.choice["sync"] == "preamble":
            self.set("precoder", per_carrier=False)
        if self.choice["pilots"] in PILOT_CODES:  # A W for each carrier adds too many taps.
            self.set("precoder", per_carrier=False)
        has_past = self.choice["channel"] in ("tdl", "paths")
        if has_past and self.keys.get("channel.fading") != "tones":
            self.set("precoder", delay_s=self.pick("delay", [0, 2e-5]))
        if self.choice["precoder"] == "eigen" and layers > self.choice["rx_antennas"]:
            self.keys["rx_antennas"] = layers
            if self.choice["rx_correlation"] == "file":
                self.keys["rx_correlation"] = files.correlation_file(layers)

    def set_pilots(self):
        pilots = self.choice["pilots"]
        is_dense = self.symbols <= 8 or pilots in PILOT_CODES
        spacing = 2 if is_dense else self.pick("spacing", [2, 4, 4])
        self.set("pilots", spacing=spacing, subblock=4)
        if pilots in ("scattered", "superimposed"):
            self.set("pilots", energy=self.pick("energy", [0.1, 0.25]))
        if pilots == "impulse":
            taps = self.size // 4 if self.choice["waveform"] != "afdm" else self.size // 8
            self.set("pilots", guard=max(taps // self.senders - 1, 0))
        if pilots == "grid":
            forms = []
            if self.symbols >= 2:
                forms.append({"symbols": list(range(0, self.symbols, spacing))})
            if self.symbols >= 4:
                forms.append({"mask": [[1, 0, 0, 2]]})
            if self.blocks >= 4:
                forms.append({"blocks": [0, self.blocks - 1]})
            self.set("pilots", **self.pick("grid", forms))

    def set_mapper(self):
        order = self.choice.get("mapper.order", 4)
        is_plain = self.choice["pilots"] in ("none", "superimposed") and self.users == 1
        # With mapping=off all positions but k are active, and their codewords would be too many.
        is_small = order <= 4 or self.keys.get("mapper.mapping") != "off"
        n = 4 if is_plain and is_small and self.symbols >= 8 else 2
        if self.choice["mapper"] == "sm":
            has_room = self.choice["precoder"] == "none" and self.choice["pilots"] == "none"
            if has_room and self.choice["tx_antennas"] > 1 and self.choice.get("detector") != "ml":
                self.keys["tx_antennas"] = self.pick("antennas", [2, 3, 4])
                self.set("mapper", active=self.pick("active", range(1, self.keys["tx_antennas"])))
            if self.choice["code"] == "none" or self.choice["code_index_bits"]:
                self.set("mapper", order=self.pick("keying", [order, order, 1]))
        elif self.choice["mapper"] == "codebook":
            forms = [{"n": 2, "bits": 3}, {"n": 2, "path": files.codebook_file()}]
            self.set("mapper", **self.pick("codebook", forms))
            self.set("mapper", rule=self.pick("rule", ["covariance", "mld"]))
        elif self.choice["mapper"] == "smim":
            self.set("mapper", n=n if order == 2 else 2)
        else:
            self.set("mapper", n=n, k=2 if n == 4 and order <= 4 else 1)
            self.set("mapper", rule=self.pick("rule", ["auto", "auto", "auto", "mld", "llr"]))
        matrices = min(self.defaults("mapper").get("num_matrices", 1), 2)
        self.set("mapper", num_matrices=matrices)
        if self.choice["mapper"] == "smim" or self.keys.get("mapper.k", 1) > 1:
            self.set("spreading", rotate=True)
        if self.choice.get("spreading") == "file":
            self.set("spreading", path=files.spreading_file(matrices, self.keys["mapper.n"]))
        if self.senders > 1 or self.users > 1:
            self.set("mapper", interleaved=False)
        if self.choice.get("detector.solver") == "iterative" and "rule" in self.defaults("mapper"):
            self.set("mapper", rule="mld")
        if self.choice["mapper"] == "smim" and order > 4:  # spares a search of all codewords
            self.set("mapper", rule="two_stage")

    def set_overlap(self):
        if self.choice["mapper"] == "scma":
            is_plain = self.choice["pilots"] in ("none", "superimposed") and self.users == 1
            resources = 4 if is_plain and self.symbols >= 8 else 2
            self.set("mapper", users=3, resources=resources, active=resources // 2)
        if self.choice["overlap"] == "equal":
            self.keys["overlapping_users"] = self.overlapping
        if self.choice["overlap"] == "unequal":
            self.keys["user_powers_db"] = [0, -6, -3][: self.overlapping]

    def set_receiver(self):
        if iterations := ITERATIONS.get(self.choice.get("detector")):
            self.set("detector", iterations=iterations)
        if self.choice.get("detector") == "unrolled_ep":
            weights = self.pick("weights", ["pretrained", "pretrained", None])
            self.set("detector", weights=weights, layers=self.defaults("detector")["layers"])
        if self.senders > self.choice["rx_antennas"]:
            self.set("detector", criterion="mmse")
        elif self.choice["waveform"] in NOT_UNITARY:
            self.set("detector", criterion="zf")
        if self.choice["code"] == "sionna" and self.keys["code.family"] != "turbo":
            self.set("code", iterations=None)
        has_symbols = self.keys.get("mapper.order", 4) > 2
        if has_symbols and self.choice.get("code_index_bits") and self.has_index_bits:
            self.set("code", bit_interleaver=None)  # Index bits belong to no symbol.
        if self.keys.get("slm.blind"):
            order = self.choice.get("mapper.order", 4)
            self.set("slm", phases=2 * max(order, 4))
        # The blind choice is made after one tap, where the symbols must no longer interfere.
        if self.senders > self.keys["rx_antennas"] or self.choice["waveform"] in NOT_UNITARY:
            self.set("slm", blind=False)
        if self.choice["waveform"] == "matrix" and self.estimates:  # for one fixed matrix
            self.set("waveform", trainable=False)
        if "iterations" in self.defaults("csi"):
            self.set("csi", iterations=self.pick("iterations", [0, 4, 4, 4]))
        if self.users > 1 and not self.choice["shared_channel"] and self.choice["pilots"] != "none":
            self.set("waveform", transform="dft")  # an estimator cannot part users who share bins

    def set_amplifier(self):
        if "amplifier" not in self.defaults("frontend"):
            return
        self.set("frontend", oversampling=4)
        block = self.keys.get("waveform.size", 1) + self.keys.get("waveform.cp", 0)
        if self.blocks * block < MIN_SAMPLES:  # too short for an amplifier's spectrum
            self.set("frontend", backoff_db=None)
        if self.keys["frontend.backoff_db"] is not None:
            forms = [{}, {"amplifier": "polynomial"}, {"backoff_db": None, "aclr_db": 24}]
            self.set("frontend", **self.pick("amplifier", [*forms, {"amplifier": "limiter"}]))
            for key, values in AROUND_AN_AMPLIFIER.items():
                self.set("frontend", **{key: self.pick(key, values)})

    def set_points(self):
        """The middle one follows the constellation, so that it has errors but not too many."""
        denser_db = 3 * (self.choice.get("mapper.order", 4).bit_length() - 3)
        middle = self.pick("middle", MIDDLE_SNR_DB) + max(denser_db, 0)
        high = self.pick("high", HIGH_SNR_DB)
        has_rank_one = self.choice["rx_correlation"] == 1 or "fixed_tap" in self.choice.values()
        has_streams = self.senders * self.users > 1
        if self.choice.get("detector.solver") == "iterative" and has_rank_one and has_streams:
            high = middle + 3  # conjugate gradients take a minute on a singular G with less noise
        self.keys["snr_db"] = [self.pick("low", LOW_SNR_DB), middle, high]

    def without_defaults(self):
        def default(name):
            group, _, key = name.partition(".")
            if key:
                return self.defaults(group).get(key, math.nan)
            if name in self.options.groups:
                return self.options.default(name)
            return self.options.root[name]

        return {name: value for name, value in self.keys.items() if value != default(name)}
