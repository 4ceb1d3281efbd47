"""Learning from one chunk of rows at a time.

A stream is all the rows given to ``partial_fit``, and a chunk is those of one call. A
call reads what the stream has kept (``state``), standardises the new rows (``chunk``),
and passes both to ``least_squares.learn`` or ``support.learn``. Their method depends on
the number of columns that have varied so far:

- With few columns, ``recursive`` updates the exact triangular factor of all rows. The
  search for a support reads that factor as a small problem.
- With many, least squares runs RK and averages its iterates (``average``).
- With many, the search for a support first ranks the columns by SRK (``screening``),
  and then keeps a factor of only the best ones (``candidates``).
"""
