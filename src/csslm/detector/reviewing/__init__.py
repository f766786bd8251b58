"""Which rows to ask a person about, and what to show of each. Private."""
