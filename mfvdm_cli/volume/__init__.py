"""Density maps: projections and point groups."""
