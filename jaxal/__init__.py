"""Active learning for data-driven predictive control."""
