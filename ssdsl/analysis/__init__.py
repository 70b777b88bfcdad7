"""Judging a fit: diagnostics, tests, comparison, revisions and simulation."""
