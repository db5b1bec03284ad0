"""What every method shares on a tick."""
