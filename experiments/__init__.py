"""The paper's tables and figures. Run them as ``python -m experiments``."""
