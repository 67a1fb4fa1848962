"""Files that hold the annotations of a recording in another file. `jaxeeg.io.event_files` applies them."""
