"""Moves on the species history."""
