"""The particle filters: loops that are compiled once and serve every model."""
