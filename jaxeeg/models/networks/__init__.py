"""Published supervised architectures."""
