"""What a user may ask for, validated before any work starts. Never imports JAX."""
