"""Step 1: check what the caller passed, and turn it into arrays."""
