"""The power-flow equations: the network, what its buses are told to do, and the nonlinear terms."""
