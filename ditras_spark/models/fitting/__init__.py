"""What any fit needs: the gate through which users' figures enter a model, and correction."""
