"""Data in parts, which may be in memory, in temporary files or on Dask workers. Private."""
