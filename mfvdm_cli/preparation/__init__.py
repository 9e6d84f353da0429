"""Turning the stacks of a particle set into whitened, CTF-weighted spectra in a temporary file.

These modules read the images and apply the numerics of `imaging/` to them. They also find the picks that
share their noise, and word the warnings about the input. `pipeline/prepare.py` calls them in order.
"""
