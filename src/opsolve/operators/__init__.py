"""Linear maps between arrays, or tuples of arrays, and their algebra."""

# This fills in the operations of the base class.
from . import algebra  # noqa: F401
