"""Templates, partitions, averages and their scores."""
