"""The augmented Lagrangian method, for models made only of atoms."""
