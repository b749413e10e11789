"""Read files. Each format supplies raw cells, and `file.File` decides once how each column is interpreted."""
