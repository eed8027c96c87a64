from tests.docs.stand_ins.along_tract import tract_profiles

WRITERS = [tract_profiles]
