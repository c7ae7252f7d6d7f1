"""The parts of other libraries that they don't promise to keep: one module for each library."""
