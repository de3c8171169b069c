"""How close synthetic data is to real data: the paper's nine measures, and their distances."""
