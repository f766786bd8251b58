"""Files and frames to typed columns, and back. It knows no model. Private."""
