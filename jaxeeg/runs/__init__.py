"""How results are kept: run folders, model cards and exports."""
