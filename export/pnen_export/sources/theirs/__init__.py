"""Networks as other people have them: ONNX files, and other ranges of pixels."""
