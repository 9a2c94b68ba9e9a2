"""The batched proximal Newton method."""
