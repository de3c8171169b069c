"""The paper's model with classes of people and fitted parameters."""
