"""Batches of unlabelled windows from many corpora and montages."""
