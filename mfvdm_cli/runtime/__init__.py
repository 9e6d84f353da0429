"""Where and how work is done: threads, worker processes, Dask, temporary files and progress messages."""
