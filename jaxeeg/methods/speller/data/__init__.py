"""The mental-task speller's codebook, sessions and simulator."""
