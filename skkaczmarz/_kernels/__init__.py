"""Short compiled loops that hold no policy and release the GIL.

A kernel checks the dtype and contiguity that its signature declares, and trusts all
else. Each docstring adds its own assumptions to these, which hold throughout:

- Shapes agree, no matrix is empty, and every index is in range.
- A CSR matrix has ``starts`` that rise from 0, and no column twice in a row. The
  columns of a row may be in any order, unless a docstring says that they ascend.
- Values are finite and so are their squares, but for those in a row of weight zero.
  Weights are at least zero, and there is one for each row.
- An array that is changed in place overlaps no other argument.

``_data/sparse.py`` and ``_design/moments.py`` check a user's matrix for all of this.
SciPy's products, and sums with them, are unsorted even if their operands are sorted.
"""
