"""The stages as typed Python functions."""
