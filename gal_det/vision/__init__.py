"""Objects in images, their geometry, and preparing images. It needs only numpy and Pillow."""
