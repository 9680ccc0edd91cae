"""Comparing methods on a problem, and reproducing the paper's comparison."""
