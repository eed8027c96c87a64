import bayesfiber as bf
from tests.docs.stand_ins.brain import brains


def tractograms(rng):
    for name, scan in zip(("sub-01", "sub-02"), brains(), strict=True):
        bf.save_tractogram(scan.tracts, f"{name}.tck")


WRITERS = [tractograms]
