"""A proximal bundle method, for models that contain oracles."""
