"""What `mfvdm select` writes besides a STAR table: class averages, and files for cryoSPARC."""
