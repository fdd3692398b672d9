"""The target density, as a list of terms that each declare what they read."""
