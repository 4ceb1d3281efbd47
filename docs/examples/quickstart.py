"""Choose a few of 65 polynomial features of the diabetes data by a grid search.

Usage: python docs/examples/quickstart.py
"""

from sklearn.datasets import load_diabetes
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import PolynomialFeatures

from skkaczmarz import KaczmarzRegressor, SparseKaczmarzRegressor


def quadratic(model):
    """Put the model behind a step that adds all squares and products of columns."""
    features = PolynomialFeatures(include_bias=False)
    return Pipeline([("features", features), ("model", model)])


data = load_diabetes()
X, y = data.data, data.target

sparse = quadratic(SparseKaczmarzRegressor(random_state=0))
search = GridSearchCV(sparse, {"model__support_size": range(1, 11)}).fit(X, y)
features, model = search.best_estimator_
names = features.get_feature_names_out(data.feature_names)

# For comparison, least squares on all the columns.
dense = quadratic(KaczmarzRegressor(random_state=0))
dense_score = cross_val_score(dense, X, y).mean()

print(f"Chosen size: {model.support_size_} of {len(names)} features")
print(f"Chosen features: {', '.join(names[model.support_])}")
print(f"Cross-validated R^2: {search.best_score_:.3f} (dense fit: {dense_score:.3f})")
