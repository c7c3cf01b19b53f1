"""What `{ file = ... }` stands for: a curve, a law, ages, a population, a contact matrix or a series of cases."""
