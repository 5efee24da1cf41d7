"""The drivers: check a problem, reduce it once, run a method, and verify its answer."""
