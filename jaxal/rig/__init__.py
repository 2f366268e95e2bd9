"""Plants whose matrices nobody knows: logs and live rigs."""
