"""The store of preprocessed recordings."""
