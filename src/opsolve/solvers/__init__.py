"""The plan, the driver, and the public solvers."""
