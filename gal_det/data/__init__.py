"""From users' files to records. Nothing here imports torch."""
