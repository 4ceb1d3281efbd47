"""Intervals and tests that allow for the choice of the support."""
