"""Joins the JAX kernels to the solvers, for one plant or a batch of them."""
