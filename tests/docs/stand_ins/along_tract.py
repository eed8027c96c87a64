from dataclasses import replace

from bayesfiber.simulate.profiles import planted_effect, simulate_profiles


def tract_profiles(rng, controls=12, patients=12):
    profiles = simulate_profiles(rng, subjects=2 * controls, tracts=2, nodes=20, effect=planted_effect(2, 20, -0.1))
    profiles = profiles.of_scans(profiles.scans.index < controls + patients)
    profiles = replace(profiles, scans=profiles.scans.drop(columns="sessionID"))
    profiles.to_frame().to_csv("nodes.csv", index=False)
    people = profiles.scans.assign(**{"class": profiles.scans["group"].map({"control": "CTRL", "patient": "ALS"})})
    people.drop(columns="visit").to_csv("subjects.csv", index=False)


WRITERS = [tract_profiles]
