"""Formulas, designs and resampling, which every test shares."""
