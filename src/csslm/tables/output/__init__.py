"""A table's own cells, with columns added, written to a file. One module per format. Private."""
