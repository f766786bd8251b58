"""What the service keeps in its SQLite file. docs/files.md describes the format."""
