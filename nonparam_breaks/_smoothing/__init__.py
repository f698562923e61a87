"""Kernel estimates of the conditional mean and spread, on standardised arrays."""
