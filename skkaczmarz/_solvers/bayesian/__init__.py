"""Spike-and-slab regression: posteriors at several densities, and their average."""
