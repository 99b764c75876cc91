"""The words that every part shares: keys, tenants, amounts, statistics and errors."""
