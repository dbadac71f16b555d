"""The whole job, callable from Python."""
