"""A locked endpoint in a new trial: sample size and analysis."""
