"""The planner, the driver, and the result."""
