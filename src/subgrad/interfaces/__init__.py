"""Using subgrad from SciPy and CVXPY."""
