"""The processor: vectors, threads, and compiled code with its cache. Private."""
