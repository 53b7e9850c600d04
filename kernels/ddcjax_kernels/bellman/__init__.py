"""Bellman's equation, the value of a policy and its long-run distribution."""
