"""The model file: its container, its fields and its migrations. Private."""
