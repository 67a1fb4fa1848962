"""Supervised training: from a pretrained encoder, or from scratch."""
