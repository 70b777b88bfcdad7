"""Files and frames to dated columns of numbers."""
