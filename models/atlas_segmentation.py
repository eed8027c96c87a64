"""Does a patient's arch hold a smaller share of the streamlines than the arch of a control?

An atlas from three simulated people segments two more. The model of each is a plain ``pm.Model``: here it is extended
by one derived quantity and checked by posterior prediction. Copy this file, and load your own data in ``subjects``.
"""

import argparse

import numpy as np
import pymc as pm

import bayesfiber as bf
from bayesfiber.simulate.labelled_cohort import labelled_cohort


def subjects(streamlines: int) -> tuple[bf.Atlas, dict]:
    """The atlas, and the profiles of a control and of a patient who has lost two thirds of the arch."""
    *training, control, patient = labelled_cohort(np.random.default_rng(0), subjects=5, streamlines=streamlines)
    atlas = bf.Atlas.build(
        [scan.tracts for scan in training], [scan.parcellation for scan in training], [scan.labels for scan in training]
    )
    spared = (patient.labels != "arch") | (np.arange(len(patient.labels)) % 3 == 0)
    return atlas, {
        "control": bf.connectivity_profiles(control.tracts, control.parcellation),
        "patient": bf.connectivity_profiles(patient.tracts.select(spared), patient.parcellation),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="fewer streamlines, and fewer predictive draws")
    small = parser.parse_args().small
    atlas, profiles = subjects(30 if small else 150)
    mixture = bf.MultinomialMixture(atlas=atlas)
    fits = {name: mixture.fit(data, seed=1) for name, data in profiles.items()}
    for name, fit in fits.items():
        print(f"{name}: {fit}")

    control, patient = (fit.monitored["share"].sel(bundle="arch") for fit in fits.values())
    low, middle, high = (patient / control).quantile([0.025, 0.5, 0.975]).values
    print(f"The patient's share of the arch is {middle:.2f} of the control's (95% interval {low:.2f} to {high:.2f}).")

    with mixture.build(profiles["patient"]) as model:
        arch, deep_arch = (model["share"][model.coords["bundle"].index(name)] for name in ("arch", "deep arch"))
        pm.Deterministic("arch_to_deep_arch", arch / deep_arch)
        draws = fits["patient"].idata.isel(draw=slice(10 if small else None))
        predicted = pm.sample_posterior_predictive(
            draws, var_names=["arch_to_deep_arch", "features"], progressbar=False, random_seed=1
        )["posterior_predictive"]
    print(f"Arch over deep arch in the patient: {float(predicted['arch_to_deep_arch'].mean()):.2f}")
    observed = draws["observed_data"]["features"].mean("streamline")
    expected = predicted["features"].mean(("chain", "draw", "streamline"))
    print(f"Observed and predicted mean features correlate at {np.corrcoef(observed, expected)[0, 1]:.3f}.")


if __name__ == "__main__":
    main()
