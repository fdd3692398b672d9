"""Sequences that are not haplotypes: what they look like, and the haplotypes that lie behind them."""
