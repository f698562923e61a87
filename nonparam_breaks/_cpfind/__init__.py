"""The method of Roy, Podder and Deb (arXiv:2410.15713), with its formulas corrected."""
