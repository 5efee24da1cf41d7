"""Gradients through a solve. PyTorch and JAX are imported only when one of their arrays arrives."""
