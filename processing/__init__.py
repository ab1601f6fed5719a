"""From a source's blocks to bearings and snapshots."""
