"""The scikit-learn contract, and the supervision of a fit."""
