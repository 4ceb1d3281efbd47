"""Where X lives: in memory, in a memory map, as a sparse matrix or on Dask."""
