"""A model behind HTTP: `gal-det serve`."""
