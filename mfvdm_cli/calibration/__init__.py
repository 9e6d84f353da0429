"""Measuring the micrographs against the fit, to find where the table does not describe the images.

The templates and the poses predict every pick. `regression` compares a micrograph's picks with their
predictions, `transfer_fit` finds its true defocus and blur from that, and `faults` decides which micrographs
are faulty. `magnification` compares the scale of whole groups. See docs/micrographs.md.
"""
