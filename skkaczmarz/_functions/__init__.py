"""The public functions: check the arguments, call a solver, build a result."""
