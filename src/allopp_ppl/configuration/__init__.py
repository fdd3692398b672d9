"""From a user's settings and files to a model."""
