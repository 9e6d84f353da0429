"""Writing results in the files of RELION's jobs, and finding such results again."""
