"""The history of each card, customer or host, in a fixed memory for each."""
