"""What is written in cells: the words of free text, and the spellings and patterns of shorter values. Private."""
