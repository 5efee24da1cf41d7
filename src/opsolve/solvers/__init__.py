"""The planner, the driver, and the public solvers."""
