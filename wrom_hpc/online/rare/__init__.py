"""Small probabilities and far quantiles of a function of independent standard normal `scores`.

Subset simulation finds the event, and importance sampling then measures it. Nothing here knows of
a model.
"""
