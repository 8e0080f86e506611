"""What a model does in the long run. Each folder imports only those before it in this list:

tracing, equilibria, cycles, attractors, continuation.
"""
