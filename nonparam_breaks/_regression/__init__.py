"""The regression under every answer: noise models, least squares, splines, the mixed model."""
