"""Corpora of emotion, stress and workload."""
