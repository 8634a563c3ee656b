"""The additive model: a log-rate that is a sum of terms over sites."""
