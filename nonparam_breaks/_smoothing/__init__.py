"""Kernel estimates of the conditional mean and spread, for reports and for the paper's method."""
