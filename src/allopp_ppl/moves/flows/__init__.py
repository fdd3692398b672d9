"""Moves on flows of genes between lineages, and on the ways that gene lineages take at them."""
