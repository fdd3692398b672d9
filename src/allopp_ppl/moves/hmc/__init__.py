"""Hamiltonian Monte Carlo on the continuous sites."""
