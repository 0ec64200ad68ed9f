"""The nearest Markov model of any scenario, in which each station is a birth-death chain, and its solution."""
