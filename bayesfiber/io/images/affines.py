"""Judge a voxel-to-world matrix found in a header."""

import numpy as np


def is_usable(affine: np.ndarray) -> bool:
    """Whether a (4, 4) matrix is finite, affine, and far from flattening the volume."""
    if not np.isfinite(affine).all() or not np.allclose(affine[3], [0, 0, 0, 1], atol=1e-4):
        return False
    stretches = np.linalg.svd(affine[:3, :3], compute_uv=False)
    return bool(stretches[-1] > max(1e-6 * stretches[0], 1e-9))
