"""Reading particles from RELION's STAR files, cryoSPARC's .cs files and bare stacks. Start at `source`."""
