"""A game as a graph of torch's operators, which vmap and the compilers can take."""
