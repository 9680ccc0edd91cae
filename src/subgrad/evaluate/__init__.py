"""The model lowered to a flat program, and the compiled kernels that run it."""
