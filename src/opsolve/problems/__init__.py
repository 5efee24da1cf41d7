"""From the arguments of a solve to the one reduced problem that every method gets."""
