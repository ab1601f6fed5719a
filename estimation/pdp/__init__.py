"""Phase-difference projection (PDP): the wrapped phase-difference pattern, its table, and the compiled estimators."""
