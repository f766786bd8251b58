"""Where incidents and figures go."""
