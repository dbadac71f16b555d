"""Judging endpoints, and using one in a trial."""
