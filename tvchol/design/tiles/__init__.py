"""The design of a panel that is too wide for one process, on arrays only. stages/tiles.py runs it.

A sample of the series settles what they share (shared.py). Then tasks take a *tile* of neighbouring columns each:

    means.py       its anomalies, and a sketch of them
    loadings.py    its lags, its loadings, and its part of the factors' scores
    rows.py        its links, paths, jumps and drivers

A tile's *members* are its own series, and then the others that they are regressed on.
"""
