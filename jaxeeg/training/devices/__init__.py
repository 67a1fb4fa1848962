"""The mesh, its hosts, and compiling for them."""
