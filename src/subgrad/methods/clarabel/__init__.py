"""The Clarabel library (Goulart and Chen 2024) as an engine, under our own certifier."""
