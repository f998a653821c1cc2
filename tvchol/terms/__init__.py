"""One module for each kind of term in a row's regression. To add a kind, follow `known.py`:

1. Write a `Kind` (see `kind.py`). Its `stored(...)` fields are what the pilot settles. `inputs` and `weights` give a
   row's terms, and `moving` says which get a path.
2. Add it to `Design` after the other kinds, and give `Design.of` its empty form, for fits that lack it.
3. Choose it in `design/assembly.py`.

The sampler's regressors, the store's constants, the filter's starting state and the saved tracker's arrays then follow.
Three things do not:

- New data must be carried from the user to the rows. `panel/schedule.py` makes one record of them, which goes through
  `Request`, `Basis`, `Block`, `Dated`, the store and the filter's `step`. Each public method that looks ahead needs the
  argument, and the shell its flag. Expect most of the work here.
- Its meaning. If the term can be folded into coefficients that exist, results and the recipe need no change.
  `Row.folded` does so before draws are stored, and `predict/filter/row.py` before a forecast is formed. Otherwise it
  must enter `results/` and the moments in `predict/`.
- A change of the mean goes through `Design.centres`, and one of the variance through `row_drivers`.

Test that a simulated effect is recovered, that `filter` and a saved tracker agree exactly, and that the covariance and
the simulated paths do.
"""
