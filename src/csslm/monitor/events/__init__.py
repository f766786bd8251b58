"""Rows at odd times, each judged beside the histories of the entities that it names."""
