"""The public solvers that take an operator, and the methods of `Operator` that need a solve."""
