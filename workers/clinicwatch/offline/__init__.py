"""Work that needs no broker or database: simulate a cohort, train a model and evaluate it.

Imports run one way: `evaluation` uses `training`, which uses `cohort`. `simulation` stands alone.
"""
