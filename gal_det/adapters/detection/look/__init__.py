"""The second look, which corrects each detection from a crop of the original image."""
