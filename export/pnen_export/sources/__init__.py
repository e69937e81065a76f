"""What an export starts from: `source` opens it, `theirs` reads ONNX files, and `tracing` makes a layer list."""
