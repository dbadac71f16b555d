"""Cautions and the verdict's reasons as data. The TOML files here hold all of their wording."""
