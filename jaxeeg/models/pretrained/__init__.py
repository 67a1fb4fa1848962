"""Published weights. Nothing else among the models reads a file."""
