"""The words in which a family is written, and its assembly with data into a compiled model."""
