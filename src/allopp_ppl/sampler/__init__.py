"""One chain: the sweep, its schedule, adaptation and the NumPyro kernel."""
