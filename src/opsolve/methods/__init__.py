"""The methods, one to a file. Each reads a form, and proposes an inverse at a price."""
