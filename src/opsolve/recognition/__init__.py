"""Seeing through operators from outside, so that they get the methods of their matrices."""
