"""Finding a query's nearest rows, and solving the small problem on them."""
