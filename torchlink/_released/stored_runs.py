"""What earlier releases did with users' classes, as far as a stored run depends on it."""

# With several antennas, release 0.2 drew these channels without calling `forward`.
_DREW_PAIRS = {"AWGN", "FrequencyOffset", "Kronecker", "Paths", "Varied"}
_DREW_OWN_ARRAYS = {"MeasuredPaths", "MeasuredTaps", "SionnaChannel"}


def antennas_skipped_forward(channel: object) -> bool:
    """Whether release 0.2 ignored the ``forward`` that a user's subclass gives this channel."""
    classes = type(channel).__mro__
    ours = {kind.__name__ for kind in classes if kind.__module__.startswith("torchlink.")}
    users = [kind for kind in classes if not kind.__module__.startswith(("torchlink.", "torch."))]
    written = {name for kind in users for name in vars(kind)}
    if "forward" not in written or "draw_pairs" in written:
        return False
    if ours & _DREW_OWN_ARRAYS:
        return getattr(channel, "antennas", None) is not None
    return bool(ours & _DREW_PAIRS) or getattr(channel, "fading", None) == "tones"
