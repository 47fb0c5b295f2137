"""From formulas and tables of cells to design matrices, fixed values and priors."""
