"""Moves on the haplotypes behind unphased reads."""
