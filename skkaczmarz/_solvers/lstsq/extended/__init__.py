"""Extended Kaczmarz for sparse X: sweeps over the columns, and then over the rows."""
