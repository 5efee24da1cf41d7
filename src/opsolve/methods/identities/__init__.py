"""The rewrites, one to a file. Each turns a problem into simpler ones, and knows the way back."""
