"""The published iterations, behind the functions and ``solver="plain"``."""
