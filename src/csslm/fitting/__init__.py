"""Rows and settings in, a fitted sphere out, without scikit-learn. Private."""
