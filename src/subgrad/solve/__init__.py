"""The one driver: method choice, limits, progress, history, the last check, and the Result."""
