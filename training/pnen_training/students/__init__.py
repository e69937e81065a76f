"""Teaching a small U to imitate a slow network."""
