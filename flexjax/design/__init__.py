"""Search over structures."""
