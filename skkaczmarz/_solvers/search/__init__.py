"""Best-subset search: projections propose supports, and swaps improve them."""
