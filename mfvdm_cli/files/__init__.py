"""Reading and writing STAR, MRC, cryoSPARC and graph files."""
