"""Names, units, positions and montages of channels."""
