"""A detector with a history, a tracked threshold and incidents."""
