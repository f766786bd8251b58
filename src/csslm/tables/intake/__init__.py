"""The one way in for a caller's table: `training` for rows to learn from, and `new_rows` for rows to score. Private."""
