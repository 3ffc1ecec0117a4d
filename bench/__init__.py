"""Measures Mayfly beside Valkey, over loopback. Start it with bench/run."""
