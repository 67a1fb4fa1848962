"""CASE: what each electrode records during a task, in words and as vectors."""
