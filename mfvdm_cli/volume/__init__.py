"""From class averages to density maps: projection, orientation, refinement and symmetry."""
