"""The jobs that users launch: a config in, a run folder out."""
