"""What an output holds, and what follows from a diary."""
