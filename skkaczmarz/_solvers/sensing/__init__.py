"""Sparse recovery from measurements: VAMP, then reweighted block projections."""
