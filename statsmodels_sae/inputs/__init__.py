"""From users' frames to checked arrays."""
