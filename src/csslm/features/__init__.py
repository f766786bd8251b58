"""Typed columns to numbers. Private."""
