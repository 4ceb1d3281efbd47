"""Find the best few variables of the diabetes data, and prove that none fit better.

Usage: python docs/examples/quickstart.py
"""

from sklearn.datasets import load_diabetes
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import PolynomialFeatures

from skkaczmarz import KaczmarzRegressor, SparseKaczmarzRegressorCV

data = load_diabetes()
X, y = data.data, data.target

# The ten variables and their products make 55 columns to choose from.
products = PolynomialFeatures(interaction_only=True, include_bias=False)
model = SparseKaczmarzRegressorCV(range(1, 9), random_state=0)
pipeline = Pipeline([("products", products), ("model", model)]).fit(X, y)

names = products.get_feature_names_out(data.feature_names)
print(f"Cross-validation keeps {model.support_size_} of {len(names)} columns:")
print(", ".join(names[model.support_]))
print(f"Proved the best of that size: {model.optimal_}")

# An outer cross-validation scores the whole choice, on rows that had no part in it.
print(f"Held-out R^2 of the subset: {cross_val_score(pipeline, X, y).mean():.2f}")
pipeline.set_params(model=KaczmarzRegressor(random_state=0))
print(f"Held-out R^2 of all columns: {cross_val_score(pipeline, X, y).mean():.2f}")
