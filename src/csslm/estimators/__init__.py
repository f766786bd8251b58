"""Thin scikit-learn classes over the solvers. Import them from ``csslm``."""
