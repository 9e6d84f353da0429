"""Graph files, as `.npz` archives and as STAR edge tables. `docs/graphs.md` describes both forms."""
