"""From a source to graphs: through our layer list, or else as the plain graph."""
