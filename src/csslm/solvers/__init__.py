"""The algorithms: arrays in, a Solution out, no scikit-learn. Private."""
