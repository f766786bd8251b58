"""One module per file format. Each turns a file into chunks of cells, and leaves their meaning alone."""
