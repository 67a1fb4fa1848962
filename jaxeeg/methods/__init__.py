"""All that belongs to one paper, in one place. The core knows these only by the names in `jaxeeg.plugins`."""
