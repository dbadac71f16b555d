"""Arrays in, tree out: thresholds, the exact search and its scikit-learn estimators."""
