"""What the staggered designs share."""
