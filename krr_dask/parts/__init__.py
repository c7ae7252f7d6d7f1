"""The parts whose sum is a model: a kernel expansion, a trend, cells of leaves, neighbours."""
