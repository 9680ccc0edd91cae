"""Rewriting a model in the standard form."""
