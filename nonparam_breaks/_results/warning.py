"""The one warning that this package gives."""


class ReliabilityWarning(UserWarning):
    """The data cannot support the answer. The message says why, and what to do."""
