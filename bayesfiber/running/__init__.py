"""What every command shares: its options, its frame, its outcome, and Dask."""
