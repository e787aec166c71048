"""What `tools/chaos` does.

`nemesis` makes the faults, `changes` changes members and logs, and `trial` runs one cluster under
both.
"""
