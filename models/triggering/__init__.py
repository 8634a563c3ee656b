"""This package models events that trigger events: Hawkes's process and Ogata's ETAS.

    λ(t) = μ(t) + Σᵢ exp(α (Mᵢ − M₀)) Σₖ aₖ exp(−sₖ (t − tᵢ))

The outer sum is over the earlier events, with times tᵢ and magnitudes Mᵢ. The background μ is a
constant or another model's rate. The exponential kernel has one term k, and Omori's law is
approximated by many.
"""
