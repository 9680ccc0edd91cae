"""The convex functions and cones of which a form is a sum."""
