"""The files of RELION's jobs."""
