"""Master problems: from a centre, a metric and the cuts to a step and its multipliers."""
