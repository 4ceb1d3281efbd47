"""The standardised problem: moments, Gram matrix, sketch and row sample."""
