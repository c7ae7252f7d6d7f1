"""The whole solve: its plan, its supervision, its snapshots and its checkpoints."""
