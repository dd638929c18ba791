"""Random streams that depend on what they are for, never on where or when they are drawn."""

import hashlib
import json

import numpy as np

# Park and Miller's generator, for compiled bidders: its whole state is one integer.
LEHMER_MULTIPLIER, LEHMER_MODULUS = 48_271, 2**31 - 1


def stable_hash(*parts: str | int | None) -> int:
    """Return 63 bits that are the same in every process and version of Python."""
    digest = hashlib.blake2b(json.dumps(parts).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def stream(
    seed: int, campaign: str, period: str, purpose: str, repetition: int = 0
) -> np.random.Generator:
    return np.random.default_rng(stable_hash(seed, campaign, period, purpose, repetition))


def sample_in_order(rows: int, size: int, random: np.random.Generator) -> np.ndarray:
    """Draw the positions of `size` rows without replacement, or all if there are fewer."""
    return np.sort(random.choice(rows, min(size, rows), replace=False, shuffle=False))
