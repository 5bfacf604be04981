"""From measurements of the training split to config keys. Pure functions: no files, no clock."""
