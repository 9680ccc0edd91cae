"""A semidefinite model kept sparse, with its dual matrix as a factor: the form of `low_rank`."""
