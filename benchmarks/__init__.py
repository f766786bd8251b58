"""Speed, accuracy and scale beside peers. Run each as ``python -m benchmarks.NAME``."""
