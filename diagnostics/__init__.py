"""Scripts that write the calibration, mixing and sensitivity reports. ``python -m diagnostics`` runs them all."""
