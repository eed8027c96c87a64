from functools import partial

from tests.docs.stand_ins.along_tract import tract_profiles

WRITERS = [partial(tract_profiles, controls=22, patients=2)]
