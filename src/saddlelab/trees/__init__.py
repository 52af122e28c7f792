"""Games in extensive form. Importing these modules loads Numba, so the catalogue does so late."""
