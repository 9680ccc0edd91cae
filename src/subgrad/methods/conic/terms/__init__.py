"""The convex functions that the method handles through their proximal maps."""
