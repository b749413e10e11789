"""Read files: each format gives cells, and `file.File` decides once how each column is read."""
