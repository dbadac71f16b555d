"""Columns get roles and become checked cohorts."""
