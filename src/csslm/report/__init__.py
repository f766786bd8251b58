"""Plots and the HTML report. Import the displays from ``csslm``."""
