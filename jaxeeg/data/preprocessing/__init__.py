"""Filtering, resampling and finding bad signal, once for each recording."""
