"""The metric H = BBᵀ of the proximal term, and the rules by which it is learned."""
