"""Watch rows as they arrive, with the scan's curves and its family of noise."""
