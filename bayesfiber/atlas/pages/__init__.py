"""Reports of atlases and segmentations."""
