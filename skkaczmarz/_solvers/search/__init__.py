"""The search for the best subset: SRK proposes, swaps improve, branch and bound proves.

A fit goes from ``solve`` to ``driver``, which takes supports from ``starts``, improves
them by ``local_search`` and tries for a ``proof``; then to ``final_fit``. The swaps and
the proof see the data only as a ``quadratic``.
"""
