"""The released interface of estimators, on which the built-in ones stand."""

# The adapter and the receivers need each other, and load only if the receivers begin.
import torchlink.receivers  # noqa: F401
