"""Krylov recurrences. They see two maps and a few vector operations, and no matrices."""
