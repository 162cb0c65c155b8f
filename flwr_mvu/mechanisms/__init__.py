"""From a vector to bytes, and from many payloads to their mean."""
