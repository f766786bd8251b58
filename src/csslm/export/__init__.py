"""A fitted model as an ONNX graph. Each module mirrors one part of scoring. Private."""
