"""Symmetric matrices that depend affinely on a vector, and their largest eigenvalue."""
