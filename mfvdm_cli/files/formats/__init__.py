"""Readers and writers of the STAR, MRC, PDB and mmCIF formats, which know nothing of particles."""
