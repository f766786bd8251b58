"""Files to tables, and the model file. Private."""
