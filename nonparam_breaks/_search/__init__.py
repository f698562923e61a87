"""The search for breaks: set a method up for a series, then segment with it."""
