"""Cryo-EM 2D class averages by multi-frequency vector diffusion maps."""

__version__ = "0.3.0"
