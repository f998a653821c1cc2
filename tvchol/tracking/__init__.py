"""The tracker and the daily job. `Tracker` is what users hold; the other modules are functions of its `Track`."""
