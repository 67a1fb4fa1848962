"""What a label is: its loss, its measures, its columns of predictions and its part of the report."""
