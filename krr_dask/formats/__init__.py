"""Writing and reading the newest version of models, pickles and checkpoints."""
