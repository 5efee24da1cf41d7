"""What an answer is worth: the judge, the error estimate and the standard errors."""
