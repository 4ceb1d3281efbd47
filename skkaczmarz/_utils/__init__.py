"""Threads, long factorisations, random numbers, types and checks of parameters."""
