"""What the runs found: the verified best, prices, fits and solved; and `Results`."""
