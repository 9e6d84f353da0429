"""Graph files, as `.npz` and as STAR edge tables."""
