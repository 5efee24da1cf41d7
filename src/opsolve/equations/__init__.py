"""Equations written as on paper. This layer builds operators, and does no numerics."""
