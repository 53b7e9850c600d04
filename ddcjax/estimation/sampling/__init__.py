"""How a problem's data were sampled, which decides its standard errors and its bootstrap."""
