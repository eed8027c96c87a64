"""One file for each tractogram format. Each reads to RAS+ mm, and writes from it."""
