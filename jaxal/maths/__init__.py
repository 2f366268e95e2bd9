"""Pure JAX functions of one trial. Callers batch them with vmap and turn on float64."""
