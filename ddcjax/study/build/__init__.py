"""From a study file to its data, its problem and its targets."""
