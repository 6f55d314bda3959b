"""What arrives while the daemon runs: snapshots, and what a refusal leaves in doubt."""
