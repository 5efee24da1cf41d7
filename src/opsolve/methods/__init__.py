"""The methods, one to a file. Each reads a form, and candidates an `Inverse` at a price."""
