"""Dynamic discrete choice models: solving, simulating and counterfactuals."""
