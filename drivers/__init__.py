"""Sources of synchronised samples, and recordings of them. Nothing here is public."""
