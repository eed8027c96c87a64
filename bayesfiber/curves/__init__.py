"""Models of fibers as curves: bundles within a scan, and differences between scans."""
