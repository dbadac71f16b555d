"""Several methods side by side, on subjects that they did not learn from."""
