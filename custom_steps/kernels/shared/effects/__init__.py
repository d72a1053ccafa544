"""Normal coefficients and group effects, for the regression and for any model of that form."""
