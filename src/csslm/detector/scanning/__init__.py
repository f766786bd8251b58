"""Which rows of one table are wrong, judged by the rest of it. Private."""
