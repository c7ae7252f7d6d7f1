"""One command that checks and measures the GPU path. docs/gpu-check.md describes it."""
