"""What a folder keeps so that `run --update` can go on without the earlier rows' stacks."""
