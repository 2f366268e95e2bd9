"""Estimates and tables, for the scripts that fill in the docs."""
