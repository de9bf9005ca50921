"""ONNX models, which ONNX Runtime runs."""
