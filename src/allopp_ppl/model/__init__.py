"""The densities, and the NumPyro model that joins them."""
