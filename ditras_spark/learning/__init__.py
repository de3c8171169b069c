"""From a dataset to a model: the mobility diary learner (section 4.1)."""
