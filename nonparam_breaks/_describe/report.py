"""The report's classes, for the modules that import them from here."""

from nonparam_breaks._results.report import Section, Summary

__all__ = ["Section", "Summary"]
