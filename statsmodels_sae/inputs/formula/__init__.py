"""From a formula and a frame to design columns."""
