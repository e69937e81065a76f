"""The benchmark: pnen beside the stock runtimes, with the same weights and threads."""
