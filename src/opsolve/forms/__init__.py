"""What an operator is made of: its form, the exact rewrites of that, its sizes and its matrix."""
