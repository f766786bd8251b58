"""What the text in a table's cells means: numbers, dates, booleans, categories or nothing. Private."""
