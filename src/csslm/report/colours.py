"""The colours of the two classes, which most colour-blind readers can tell apart."""

NORMAL, ANOMALY = "#0072b2", "#d55e00"
