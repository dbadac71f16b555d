"""The models that the learners need but the endpoint does not keep."""
