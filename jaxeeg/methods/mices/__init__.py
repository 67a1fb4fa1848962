"""MI-CES as a study, as a filter for fine-tuning, and as a sampler."""
