"""Tables to features, the choice of settings, calibration and explanations. Private."""
