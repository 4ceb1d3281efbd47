"""Vector approximate message passing: block projections with a learnt prior."""
