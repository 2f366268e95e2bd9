"""Convex problems for jaxal: NumPy in, a checked answer out. Internal; never imports JAX."""
