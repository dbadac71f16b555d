"""Judging endpoints on held-out subjects: the comparison and the diagnostics."""
