"""What every layer shares: errors, checks, version differences and results."""
