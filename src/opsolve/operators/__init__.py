"""Linear maps between arrays, or tuples of arrays, and their algebra."""
