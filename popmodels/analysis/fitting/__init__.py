"""Parameters from counts: experiments, sensitivities, the search for the optimum, and profile intervals."""
