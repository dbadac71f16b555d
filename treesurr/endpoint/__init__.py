"""The locked rule: its tree and linear forms, scoring, wording and file format."""
