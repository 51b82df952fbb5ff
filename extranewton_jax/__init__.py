"""Extra-Newton for JAX."""
