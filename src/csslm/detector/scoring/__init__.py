"""What a fitted detector is and does: score, calibrate, explain and watch for drift. Private."""
