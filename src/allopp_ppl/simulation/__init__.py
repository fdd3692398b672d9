"""Simulated data and studies on it. The simulator shares no density code with the sampler."""
