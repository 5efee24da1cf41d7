"""Penalties, and choosing their weight."""
