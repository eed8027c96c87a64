"""Run the steps over every scan of a study."""
