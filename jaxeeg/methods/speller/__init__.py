"""The mental-task speller: training it, scoring it and reading text with it."""
