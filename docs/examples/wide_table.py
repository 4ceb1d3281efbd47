"""Choose features in a wide real table, and see how sure each one is.

The table is scikit-learn's diabetes data (Efron, Hastie, Johnstone and Tibshirani,
2004). Its 10 variables and their products in twos and threes make 175 columns.

Usage: python docs/examples/wide_table.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from skkaczmarz import BayesianKaczmarzRegressor

data = load_diabetes()
products = PolynomialFeatures(3, interaction_only=True, include_bias=False)
names = products.fit(data.data).get_feature_names_out(data.feature_names)
X, X_new, y, y_new = train_test_split(
    products.transform(data.data), data.target, train_size=150, random_state=0
)

model = BayesianKaczmarzRegressor(random_state=0).fit(X, y)
lasso = make_pipeline(StandardScaler(), LassoCV(eps=0.01, max_iter=10_000)).fit(X, y)
scores = f"R² {model.score(X_new, y_new):.2f}; LassoCV {lasso.score(X_new, y_new):.2f}"
mean, std = model.predict(X_new, return_std=True)
half_width = norm.ppf(0.95) * std
inside = abs(y_new - mean) <= half_width
likeliest = np.argsort(model.inclusion_probabilities_)[-10:]
print(scores, "\nThe likeliest columns:", *names[likeliest[::-1]], sep="  ")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.barh(names[likeliest], model.inclusion_probabilities_[likeliest])
left.set(title="The ten likeliest columns", xlabel="inclusion probability", xlim=(0, 1))
right.vlines(mean, mean - half_width, mean + half_width, color="0.85", zorder=0)
right.scatter(mean, y_new, s=8, c=np.where(inside, "C0", "C3"))
right.set(title=scores, ylabel="disease progression")
right.set_xlabel(f"prediction; {inside.mean():.0%} are in their 90% interval (grey)")
figure.suptitle(
    f"Diabetes: {len(X)} patients and {X.shape[1]} columns, tried on {len(X_new)} more"
)
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=100)
else:
    plt.show()
