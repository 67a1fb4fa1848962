"""The formats of amplifiers' makers."""
