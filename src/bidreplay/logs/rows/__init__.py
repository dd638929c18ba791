"""On a worker: from stored cells to valid rows, and notes on the rest."""
