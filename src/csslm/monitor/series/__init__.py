"""One series: its judge, its tracked threshold and its incidents."""
