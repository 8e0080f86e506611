"""Model files: TOML, and XPPAUT's .ode."""
