"""The command line: one thin click module a command."""
