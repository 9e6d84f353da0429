"""What a folder keeps so that `run --update` can go on without reading the earlier rows' stacks again.

`docs/live.md` describes updates as the user sees them. Start at `state`.
"""
