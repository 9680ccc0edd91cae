"""The nonlinear building blocks of a model, a family a file."""
