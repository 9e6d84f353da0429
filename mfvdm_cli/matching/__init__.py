"""The mixture model: templates, poses, junk and cross-validation."""
