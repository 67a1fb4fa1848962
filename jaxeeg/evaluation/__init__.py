"""Scores, intervals, paired comparisons and checks for leaks."""
