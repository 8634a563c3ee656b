"""This package holds `explain`, which leads from events to a model and an answer in words.

`screening` and `bayes_factors` find what the events hold, `model_choice` and `model_search` fit a
model for that, and `narration` gathers the sentences of the other modules. Only this part of the
workflow knows the models by name.
"""
