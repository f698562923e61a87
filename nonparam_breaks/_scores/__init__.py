"""Residuals as scores that, with no break, are alike at every x."""
