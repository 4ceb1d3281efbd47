"""The best subset for a binary outcome, as a thin layer on the least-squares search.

``deviance`` holds the objective, its exact fit on some columns and its quadratic model
near such a fit. ``subsets`` hands those models to the search, and ``size_choice``
follows a path of sizes for a criterion.
"""
