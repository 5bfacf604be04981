"""Images and videos, with their boxes or classes."""
