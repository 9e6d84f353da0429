"""Multi-frequency vector diffusion maps. Knows graphs, never images."""
