"""Simulated particle images, the paper's random graphs, and the scoring of graphs against their truth.

docs/simulate.md describes the simulated images.
"""
