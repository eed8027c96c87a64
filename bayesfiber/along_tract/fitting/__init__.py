"""From a study to the along-tract sampler, and from its draws to a fit."""
