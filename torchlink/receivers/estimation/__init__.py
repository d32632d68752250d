"""Channel estimators, and the models of perfect and imperfect knowledge that stand in for them."""
