"""What all readers share: paths, archives, text in any encoding, and limits."""
