"""Finite continuous-time Markov chains: users' own, and those that the models build."""
