"""The fitted expansion: predicting, scoring, saving and loading."""
