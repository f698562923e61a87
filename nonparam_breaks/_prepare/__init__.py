"""Step 2: settle the rows, the cycles and the covariates once, before the search."""
