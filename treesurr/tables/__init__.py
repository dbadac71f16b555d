"""A user's file or frame becomes a DataFrame, and its cells become numbers."""
