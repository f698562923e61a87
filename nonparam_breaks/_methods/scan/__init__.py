"""The default method: a multiscale scan of conditional rank scores."""
