"""Simulated specimens, the paper's random graphs, and scores against their truth."""
