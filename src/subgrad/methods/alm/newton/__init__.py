"""Ways to solve the Newton system, and the choice among them."""
