"""The dossier: sections are written into one model, which is set as PDF and as Word."""
