"""A study, its nuisances and a search make an endpoint: one small class a method."""
