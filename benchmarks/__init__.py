"""Each script prints our figure, the peer's and their ratio, from one run."""
