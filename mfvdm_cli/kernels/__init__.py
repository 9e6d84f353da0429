"""Tools for the inner loops, called kernels, that numba compiles to machine code.

Nothing here knows about images. `compiled` has the decorators, and `cache` keeps the machine code between
runs. `lanes` and `pairs` let a kernel use the processor's vector instructions.
"""
