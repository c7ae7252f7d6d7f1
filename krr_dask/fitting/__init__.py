"""What stands around a solve: plan, budget, snapshots, checkpoints, search and progress."""
