"""From templates and poses to class averages: partition, alignment, resolution and ranking."""
