"""Dynamic games: the game, the equations of its equilibria, and the search for several."""
