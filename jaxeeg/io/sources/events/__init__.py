"""Files that hold the annotations of a recording in another file. `event_files` applies them."""
