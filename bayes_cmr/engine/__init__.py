"""Hidden Markov chains on arrays: likelihood, gradient, simulation and hidden paths."""
