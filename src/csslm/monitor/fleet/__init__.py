"""Many entities that each have a regular series, under one model."""
