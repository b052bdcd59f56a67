"""Studies of many problems: grids, stored results, plans, what-if questions and the paper."""
