"""Adapters that keep programs working which were written against an earlier release.

Only code in this package may ask who wrote a class, whether it overrides a method, or what its
signature is. `paths` holds a stub for each module that has moved.
"""
