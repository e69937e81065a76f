"""Networks as other people have them: ONNX files, further inputs and outputs, and other ranges of pixels."""
