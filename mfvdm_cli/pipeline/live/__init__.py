"""`run --update` and `--watch`, in the order of docs/live.md."""
