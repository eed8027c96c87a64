"""One collapsed sampler for the fiber mixture, the nested mixture and the count mixture.

Scans fall into clusters, and each cluster spreads its fibers over Gaussian atoms. The fiber mixture is the case of one
scan. Weights and atoms are integrated out, so the state is the labels and the two concentrations.
"""
