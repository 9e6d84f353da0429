"""Numba's settings and cache, and the vector type that compiled loops use."""
