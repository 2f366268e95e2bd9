"""Choosing the inputs that teach the most, and simulating a plant under them."""
