"""Threads, CPUs, BLAS, the allocator, Dask, progress and checkpoints."""
