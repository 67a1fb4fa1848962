"""Corpora of imagined movement and of evoked responses."""
