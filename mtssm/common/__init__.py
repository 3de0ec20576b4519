"""What every layer shares: array types, wording, memory limits and parallel work."""
