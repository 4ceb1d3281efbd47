"""Bayesian regression: the posteriors under several priors, and their average."""
