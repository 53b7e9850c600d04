"""Whether estimates are monotone in the discount factor."""
