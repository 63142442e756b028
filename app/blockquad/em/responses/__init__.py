"""From F(s) to fields in SI: frequencies, transients, gates and ppm."""
