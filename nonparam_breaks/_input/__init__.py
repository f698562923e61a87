"""Check what the caller passed, and turn it into arrays."""
