"""Two-stage stochastic programs in SMPS files: a core, a time file and a stoch file."""
