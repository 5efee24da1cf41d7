"""Costs that are no squares, and balls of their norms, on the ADMM that constraints use."""
