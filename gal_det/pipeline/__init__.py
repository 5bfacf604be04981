"""From an image to `Objects`: detector, tiles, box refiner and per-object heads. No torch."""
