"""Models as an HTTP service, for `pnen-serve`."""
