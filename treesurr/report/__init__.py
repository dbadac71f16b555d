"""Findings and blocks as data, and how blocks become text, HTML, PDF or Word."""
