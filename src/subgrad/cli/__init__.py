"""The `subgrad` command. Its modules import NumPy only inside commands, so `--help` is quick."""
