"""Step 3: the Bayes factor for a break in one stretch of rows."""
