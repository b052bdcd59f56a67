"""Stage 2: routing demand to pools, exactly, with shadow prices."""
