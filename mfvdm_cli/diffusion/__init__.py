"""Multi-frequency vector diffusion maps (Fan and Zhao 2019), which repair a noisy graph of neighbours.

This package works on graphs, never on images. Start reading at `algorithm.py`. Equation numbers are those of
the paper, and docs/paper_pipeline.md lists the function behind each of them.
"""
