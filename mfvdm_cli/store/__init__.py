"""What a run keeps on disk: the folder of a result, and the fits and graphs inside its files."""
