"""Trees fitted to counterfactual draws, whose leaves are coupled and so are solved jointly."""
