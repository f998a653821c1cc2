"""What changes in a whole panel, and when. On arrays only.

A *clock* is one path in time that many coefficients and variances follow, each by an amount of its own. One event is
many small changes, each of which a row alone would take for noise. So the dates are found from all the series at once:

    scales.py        each series' own size, so that volatility is not read as correlation
    scores.py        the evidence of each date about the correlations
    shapes.py        steps, spells and waves, as first guesses
    volatility.py    the search for steps in the sizes
    evidence.py      how clearly the correlations follow each shape
    matrix.py        how the correlations change along a given path
    course.py        the path, given how they change
    search.py        all that in turn
    changes.py       the pilot's covariance along the clocks, and along cycles and covariates
    swings.py        a course as dated rises and falls
    events.py        those as changes that a user reads
"""
