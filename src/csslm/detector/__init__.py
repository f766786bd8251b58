"""The default detector: spheres, calibration and reasons, without scikit-learn. Private."""
