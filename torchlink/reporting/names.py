"""Words and units for columns and config keys."""

import re
from typing import Any

QUANTITIES = {
    "snr_db": "SNR (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    "saturation_snr_db": "Saturation power over noise (dB)",
    "aclr_db": "ACLR (dB)",
    "evm_db": "EVM (dB)",
    "input_backoff_db": "Input back-off (dB)",
    "output_backoff_db": "Output back-off (dB)",
    "ber": "Bit error rate",
    "index_ber": "Error rate of index bits",
    "symbol_ber": "Error rate of symbol bits",
    "user_ber": "Bit error rate",
    "worst_user_ber": "Bit error rate of the worst user",
    "ser": "Symbol error rate",
    "bler": "Block error rate",
    "mutual_information": "Mutual information (bit per bit sent)",
    "throughput": "Throughput (bit/s/Hz)",
    "nmse_db": "Channel NMSE (dB)",
    "transmit_power_db": "Transmit power (dB)",
    "validation_ber": "BER on the validation frames",
    "train.seed": "Seed",
    "ccdf": "CCDF",
    "papr_db": "PAPR (dB)",
    "mean_papr_db": "Mean PAPR (dB)",
    "psd_db": "Power spectral density (dB)",
    "frequency": "Frequency (bandwidths)",
    "spectral_efficiency": "Efficiency (bit/s/Hz)",
    "ms_per_frame": "Time per frame (ms)",
    "us_per_block": "Search time per user and block (µs)",
    "hypotheses": "Hypotheses per user and block",
    "in_phase": "In-phase",
    "operations": "Real operations per frame",
    "frontend.dac_bits": "DAC resolution (bits)",
    "frontend.adc_bits": "ADC resolution (bits)",
    "frontend.clip_db": "Clipping level (dB)",
    "frontend.backoff_db": "Back-off (dB)",
    "frontend.aclr_db": "ACLR (dB)",
    "waveform.size": "Block size",
    "mapper.order": "Constellation order",
    "mapper.k": "k",
    "mapper.n": "n",
}
SNR_COLUMNS = ("snr_db", "ebn0_db", "saturation_snr_db")
UNITS = {"kmh": "km/h", "ns": "ns", "ghz": "GHz", "khz": "kHz", "db": "dB"}
LOGARITHMIC = (
    "ber", "ser", "bler", "ccdf", "ms_per_frame", "us_per_block", "hypotheses", "iterations",
)  # fmt: skip


def is_logarithmic(column: str) -> bool:
    """Whether the last words of a column's name are those of a quantity that spans decades.

    Args:
        column: a column of a table, or a config key.
    """
    words = "_" + column.replace(".", "_")
    return any(words.endswith(f"_{name}") for name in LOGARITHMIC)


def quantity(column: str) -> str:
    """The label of an axis: `channel.speed_kmh` is "Speed (km/h)".

    Args:
        column: a column of a table, or a config key.
    """
    if column in QUANTITIES:
        return QUANTITIES[column]
    if user := re.fullmatch(r"(user|stream)(\d+)_(.*)", column):
        return f"{quantity(user[3])}, {user[1]} {user[2]}"
    *words, last = column.rpartition(".")[2].split("_")
    if words and last in UNITS:
        return f"{' '.join(words).capitalize()} ({UNITS[last]})"
    return " ".join([*words, last]).capitalize()


def lower_first(text: str) -> str:
    """Words for the middle of a phrase; "SNR" and "Eb/N0" stay.

    Args:
        text: the words, as they would start a phrase.
    """
    if re.match(r"[A-Z][a-z]{2}", text):
        return text[0].lower() + text[1:]
    return text


def setting(column: str, value: Any) -> str:
    """The title of a panel: `channel.speed_kmh` and 120 are "Speed 120 km/h".

    Args:
        column: a column of a table, or a config key.
        value: its value, in the unit that its name gives.
    """
    if column in ("curve", "label", "mapper.rule"):
        return str(value)
    if column == "waveform":
        return str(value).upper().replace("_", "-")
    name, _, unit = quantity(column).removesuffix(")").partition(" (")
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    if len(name) == 1:
        return f"{name} = {text}"
    return f"{name} {text} {unit}".strip()
