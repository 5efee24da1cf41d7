"""Affine sets of matrices, and isometric coordinates for them."""
