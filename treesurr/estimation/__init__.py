"""One estimator of an effect and its error, for the past study and for the new trial."""
