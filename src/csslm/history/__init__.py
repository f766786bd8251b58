"""Rows in time order, and a small state, to derived columns. It knows no model."""
