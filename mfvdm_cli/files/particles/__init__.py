"""RELION, cryoSPARC and bare stacks behind one particle source."""
