"""TSP pretraining."""
