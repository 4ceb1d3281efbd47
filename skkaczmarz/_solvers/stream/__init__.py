"""Learning from one chunk of rows at a time.

A call reads the ``state``, standardises its rows as a ``chunk``, and enters at
``least_squares.learn`` or ``support.learn``. By the columns that have varied so far:

- few: ``recursive`` updates the exact triangular factor, which a support's search
  reads as a ``reduced`` problem;
- many, for least squares: ``average`` runs RK and averages its iterates;
- many, for a support: ``screening`` runs SRK to rank the columns, and ``candidates``
  keeps a factor of the best.

``earlier`` stands in for the rows that are gone when a factor starts or changes.
"""
