"""Random commands for the comparison with Valkey, one module a family. See support/compare.py."""
