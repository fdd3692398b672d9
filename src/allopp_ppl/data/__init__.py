"""Files and tables in, one checked Dataset out. Nothing here imports JAX."""
