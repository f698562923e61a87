"""The sizes of what was found: jumps, their parts, drift and gradual change."""
