"""Telling a data set's format and splits from its files."""
