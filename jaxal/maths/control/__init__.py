"""The tube MPC, and learning while it runs."""
