"""The breaks that several responses share, from the detector's model of each."""
