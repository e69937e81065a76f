"""The container that AVIF and HEIC share (ISO/IEC 23008-12), for what their libraries neither tell nor check."""
