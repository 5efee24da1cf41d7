"""The methods, one to a file. Each reads a form, and offers an `Inverse` at a price."""
