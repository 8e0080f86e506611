"""Where a run ends: outcomes, limit cycles, Lyapunov exponents and invasion."""
