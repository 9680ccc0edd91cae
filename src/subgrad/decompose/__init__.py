"""Two-stage programs and Benders decomposition: the only user of subproblem solvers."""
