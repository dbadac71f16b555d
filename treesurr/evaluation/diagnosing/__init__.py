"""Whether one endpoint deserves trust."""
