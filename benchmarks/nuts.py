"""Effective draws a second of our sampler and of NUTS, on one fiber mixture, with compile time left out."""

import bayesfiber as bf


def main() -> None:
    tracts = bf.sample_bundles("sub_1")
    features = bf.ShapeSpace.learn(tracts).transform(tracts)
    # Few components, because NUTS pays for every empty one and we do not.
    model = bf.FiberMixture(["shape", "translation"], max_components=6)
    model.fit(features, draws=10, budget=1)
    rates = {}
    for sampler, draws in (("fast", 1000), ("nuts", 150)):
        fit = model.fit(features, sampler=sampler, draws=draws, budget=1)
        diagnosis, seconds = fit.diagnose(), fit.settings["sampling"]["seconds"]
        rates[sampler] = diagnosis.min_ess_bulk / seconds
        print(
            f"{sampler}: smallest ESS {diagnosis.min_ess_bulk:.0f} in {seconds:.1f} s, {rates[sampler]:.3g} a second; "
            f"R-hat {diagnosis.max_r_hat:.3f}, verdict {diagnosis.verdict}"
        )
    print(f"ratio {rates['fast'] / rates['nuts']:,.0f}")


if __name__ == "__main__":
    main()
