"""Discount factors and forwards: as stated, or from put-call parity."""
