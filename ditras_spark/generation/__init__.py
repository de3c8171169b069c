"""From a model to synthetic stays. Only `distributed`, `like` and `sharing` import Spark."""
