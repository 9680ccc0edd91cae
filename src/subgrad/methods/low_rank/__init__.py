"""The multiplier method on a low-rank factor of the dual matrix, for large sparse blocks."""
