"""What people read: the diagram of an endpoint, plots, exported code and the dossier."""
