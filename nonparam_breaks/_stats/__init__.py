"""General statistics of arrays, which know nothing of breaks."""
