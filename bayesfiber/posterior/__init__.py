"""Label-free summaries, relabelling, diagnostics and storage."""
