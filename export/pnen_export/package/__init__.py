"""The files of an export: its variants, putting them in place, packing them, and a Triton repository."""
