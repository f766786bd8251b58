"""One series: its model, its tracked threshold and its incidents."""
