"""Where the exact solver's rows lie, in memory or in parts, and what is known of their distances. Private."""
