"""Many runs from one file, and the table of their scores."""
