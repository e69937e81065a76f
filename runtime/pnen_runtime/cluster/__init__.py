"""`pnen-infer --cluster`: pictures and the parts of clips, handed to the workers of a Dask scheduler."""
