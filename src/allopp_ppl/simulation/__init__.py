"""Simulated data and studies on it. The simulator shares no density code, but only the counts of networks, with the sampler."""
