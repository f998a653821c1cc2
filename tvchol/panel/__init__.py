"""From a frame to a checked panel."""
