"""The paper's own sampler: slow and readable, to check the fast one against."""
