"""How a series moves without a break, and the evidence for steps beyond that."""
