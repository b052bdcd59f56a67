"""Stage 1: choosing capacity, with a proof of how good it is."""
