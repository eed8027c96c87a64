"""The atlas that ships with bayesfiber: its components, its placement in a person, and how it is learned."""
