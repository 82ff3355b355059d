"""Plain arithmetic that operations share. It runs on lanes, and much of it on fractions and symbols too."""
