"""What every model shares: priors, the driver that fits it, its diagnosis and its stored fit."""
