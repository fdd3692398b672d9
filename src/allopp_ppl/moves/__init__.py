"""Markov moves: pure functions from a key and a state to a state and a tally."""
