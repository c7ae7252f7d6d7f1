"""The Triton engine's parts: packed rows, tile sizes, the GPU's programs and their launches."""
