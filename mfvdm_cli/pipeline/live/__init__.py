"""Live classification: `run --update` and `--watch`, which docs/live.md describes.

`watch` decides when to update, and `folder` checks the table and writes the files. `arrival_order` puts the
rows in the order that an update works in, `step` decides between adding and relearning, and `update` does
either.
"""
