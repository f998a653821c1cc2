"""From a panel to its regressions: the order, the pilot, the regressors, gaps and the drivers of variance."""
