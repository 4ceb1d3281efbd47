"""The problems of the benchmarks, in one module for each job."""
