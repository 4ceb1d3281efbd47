"""Threads, random numbers, types and checks of parameters."""
