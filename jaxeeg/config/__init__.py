"""The one config system: recipes, flags and the settings that jobs share."""
