"""What a command does to a file. Private."""
