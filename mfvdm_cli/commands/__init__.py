"""The command line. Each command has a module of its name, which reads the options and calls `pipeline/`.

A command's docstring is its help. Commands import the numerical code inside their functions, so that
`--help` and a mistyped option are answered without loading NumPy or numba.
"""
