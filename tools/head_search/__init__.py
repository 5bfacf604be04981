"""The parts of tools/search_heads.py."""
