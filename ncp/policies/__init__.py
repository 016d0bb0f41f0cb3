"""The order in which `auto` tries its stages, for linear and for nonlinear problems."""
