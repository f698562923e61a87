"""Where a break is, how sure that is, and which moment changed."""
