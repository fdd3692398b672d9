"""What a run will compute, and how. Nothing here imports JAX."""
