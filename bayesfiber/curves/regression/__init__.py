"""The population model: scores of scans, their regression, and its test."""
