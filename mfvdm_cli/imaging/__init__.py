"""Geometry, CTF, projection, noise and resampling."""
