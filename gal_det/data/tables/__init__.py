"""Tables, and the columns that a model reads."""
