"""The benchmark suite; `make bench` runs it."""
