"""The atlas, RecoBundles and the nearest neighbour on a subject that is turned, or displaced by a mass."""

import argparse

import numpy as np

from bayesfiber.atlas.profiles.region_field import RegionField
from benchmarks.atlas_accuracy import segmented
from benchmarks.atlas_cases import MASSES, Case, scores, template
from benchmarks.atlas_peers import nearest_neighbour, recobundles, recognizer, registered


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--local", action="store_true", help="let RecoBundles also register each bundle: far slower")
    parser.add_argument("--no-peers", action="store_true", help="measure only ours")
    arguments = parser.parse_args()
    training, test = template().split(0)
    atlas = training.atlas()
    cases = {"as it is": test, "turned and shifted": test.turned()}
    cases |= {f"mass in the {name}": test.with_mass(mass, 0) for name, mass in MASSES.items()}
    for name, case in cases.items():
        field = RegionField.of(case.parcellation)
        sampled, by_em = (
            scores(segmented(atlas, case, field, sample), case.labels)["right"] for sample in (True, False)
        )
        print(f"{name}: ours {sampled:.2%}, by EM {by_em:.2%}", flush=True)
        if mass := MASSES.get(name.removeprefix("mass in the ")):
            cut = np.mean(np.diff(case.tracts.offsets) < np.diff(test.tracts.offsets))
            others = (test.with_mass(mass, seed) for seed in range(1, 5))
            again = [scores(segmented(atlas, other, field, True), test.labels)["right"] for other in others]
            each = ", ".join(f"{right:.2%}" for right in (sampled, *again))
            print(f"  ours over five draws of those to cut: {np.mean([sampled, *again]):.2%} ({each})", flush=True)
            longer = mass.displace(mass.cut_nearby(test.tracts, np.random.default_rng(0), longer=True)[0])
            print(f"  {cut:.1%} were cut")
            for variant, tracts in (("none cut", mass.displace(test.tracts)), ("the longer piece kept", longer)):
                found = segmented(atlas, Case(tracts, test.labels, case.parcellation), field)
                print(f"  by EM, with {variant}: {scores(found, case.labels)['right']:.2%}", flush=True)
    for name, case in () if arguments.no_peers else cases.items():
        moved = registered(training, case.tracts)
        nearest = np.mean(nearest_neighbour(training, moved) == case.labels)
        recognised = np.mean(
            recobundles(recognizer(moved), training, np.unique(training.labels), arguments.local) == case.labels
        )
        print(f"{name}: nearest neighbour {nearest:.2%}, RecoBundles {recognised:.2%}", flush=True)


if __name__ == "__main__":
    main()
