"""The first cases as a branching process: their chance of dying out, and the time shift that they leave."""
