"""What `tools/chaos` does: `nemesis` makes the faults, and `trial` runs one cluster under them."""
