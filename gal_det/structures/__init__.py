"""Objects in images, their boxes and their outlines. It needs only NumPy and Pillow."""
