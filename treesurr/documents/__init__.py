"""What people read: the diagram of an endpoint."""
