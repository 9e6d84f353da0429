"""Cryo-EM 2D class averaging on a CPU.

Multi-frequency vector diffusion maps build a graph of similar views, and diffusion maps group the views into
families, one for each molecule. Maximum likelihood fits the classes. The command `mfvdm run` does all of this
at once, and `mfvdm_cli.api` holds the public Python names.
"""

__version__ = "0.3.0"
