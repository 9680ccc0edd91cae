"""Oracles that are means over many samples: steps on batches, and full passes for every claim."""
