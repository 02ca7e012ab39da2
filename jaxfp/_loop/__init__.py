"""The one loop: counting, stopping and recovery."""
