"""Lets the program tell its user when a kernel must be compiled, which can take a while.

This is a module of its own so that importing it does not load numba.
"""

from collections.abc import Callable

# Each of these is called before a kernel is compiled because no cache holds it. The argument says whether the
# machine code can be kept for later runs.
compile_listeners: list[Callable[[bool], None]] = []
