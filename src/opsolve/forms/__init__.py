"""What an operator is made of, and how large its rows and columns are."""
