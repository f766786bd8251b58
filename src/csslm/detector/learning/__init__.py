"""How a detector is made from a table. Private."""
