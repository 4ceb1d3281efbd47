"""groups_by_variable on the names that real transformers and formulas give."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from sklearn.compose import ColumnTransformer, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_extraction import DictVectorizer
from sklearn.impute import SimpleImputer
from sklearn.kernel_approximation import AdditiveChi2Sampler
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import (
    KBinsDiscretizer,
    OneHotEncoder,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
)

from skkaczmarz import SparseKaczmarzRegressor, groups_by_variable

pytestmark = pytest.mark.filterwarnings("error:groups_by_variable")

NUMBERS = ["income", "loan", "loan_amount", "loan term", "area (m^2)"]
# Levels that hold spaces, signs and the names of variables.
LEVELS = {
    "grade": ["A", "B x", "10:30"],
    "band": ["low income", "very high income"],
    "city": ["New", "New York", "(0, 5]"],
}
VARIABLES = [*LEVELS, *NUMBERS]


def table(seed):
    rng = np.random.default_rng(seed)
    columns = {name: rng.choice(levels, 200) for name, levels in LEVELS.items()}
    return pd.DataFrame(columns | {name: 0.1 + rng.random(200) for name in NUMBERS})


def labels_in_a_fit(columns, variables=VARIABLES):
    """Return the label that an estimator gives each column."""
    X = pd.DataFrame(np.eye(len(columns) + 1)[:, 1:], columns=columns)
    model = SparseKaczmarzRegressor(
        1, feature_groups=groups_by_variable(variables), n_init=1
    )
    return [labels.item() for labels in model.fit(X, X).selected_groups_]


def assert_labelled_by_dependence(encode):
    """The oracle reverses each variable in turn, and sees which columns change."""
    frame = table(0)
    other = frame[::-1].reset_index(drop=True)
    X = encode(frame)
    changes = np.array(
        [(encode(frame.assign(**{v: other[v]})) != X).any() for v in VARIABLES]
    )
    varies = changes.any(axis=0)  # The product of two levels of a variable is zero.
    expected = [":".join(np.array(VARIABLES)[used]) for used in changes.T[varies]]
    assert np.array(labels_in_a_fit(X.columns))[varies].tolist() == expected


def codes(**options):
    return OneHotEncoder(sparse_output=False, **options)


def encoder(prefixed=True):
    return make_column_transformer(
        (codes(), list(LEVELS)),
        (SplineTransformer(2, 1), ["income", "loan term"]),
        remainder="passthrough",
        verbose_feature_names_out=prefixed,
    )


def nested():
    inner = ColumnTransformer(
        [("one hot", codes(), list(LEVELS)), ("loan step", StandardScaler(), NUMBERS)]
    )
    return ColumnTransformer([("income_step", inner, VARIABLES)])


def on_numbers(transformer):
    return make_column_transformer((transformer, NUMBERS))


TRANSFORMERS = {
    "codes": encoder(),
    "bare codes": encoder(False),
    "products": make_pipeline(encoder(), PolynomialFeatures()),
    "bare products": make_pipeline(encoder(False), PolynomialFeatures()),
    "only products": make_pipeline(encoder(), PolynomialFeatures((2, 2))),
    "only bare products": make_pipeline(encoder(False), PolynomialFeatures((2, 2))),
    "only interactions": make_pipeline(
        make_column_transformer((codes(), ["grade"]), ("passthrough", ["loan"])),
        PolynomialFeatures((2, 2), interaction_only=True),
    ),
    "products in a step": make_union(
        make_pipeline(encoder(False), PolynomialFeatures())
    ),
    "cubes": on_numbers(PolynomialFeatures(3)),
    "nested": nested(),
    "nested products": make_pipeline(nested(), PolynomialFeatures()),
    "rare levels": make_column_transformer((codes(max_categories=2), list(LEVELS))),
    "bins": on_numbers(KBinsDiscretizer(3, encode="onehot-dense", strategy="uniform")),
    "kernel": on_numbers(AdditiveChi2Sampler()),
}


@pytest.mark.parametrize("name", TRANSFORMERS)
def test_the_names_of_transformers(name):
    fitted = TRANSFORMERS[name].set_output(transform="pandas").fit(table(0))
    assert_labelled_by_dependence(fitted.transform)


def test_the_names_of_an_imputer_in_products():
    def holed(frame):
        return frame[NUMBERS].mask(frame[NUMBERS] > 0.7)

    steps = make_pipeline(SimpleImputer(add_indicator=True), PolynomialFeatures())
    steps.set_output(transform="pandas").fit(holed(table(0)))
    assert_labelled_by_dependence(lambda frame: steps.transform(holed(frame)))


def test_the_names_of_dummies_and_of_dictionaries():
    assert_labelled_by_dependence(pd.get_dummies)
    vectorizer = DictVectorizer(sparse=False).set_output(transform="pandas")
    assert_labelled_by_dependence(
        lambda frame: vectorizer.fit_transform(frame.to_dict("records"))
    )


SHARED_TERMS = (
    "C(grade) * income + band * city + bs(loan, df=4):band + np.log(loan_amount)"
    " + I(income ** 2) + I(loan / income) + loan.clip(0.5) + loan:income:grade"
)


def test_the_names_of_patsy():
    formula = (
        f"{SHARED_TERMS} + Q('loan term') * C(city, Treatment(reference='New'))"
        " + C(grade, Poly) + np.sqrt(Q('area (m^2)')):C(band) + C(band, Sum)"
        " + te(cr(loan, df=3), cr(income, df=3))"
    )
    design = patsy.dmatrix(formula, table(0)).design_info
    assert_labelled_by_dependence(
        lambda frame: patsy.dmatrix(design, frame, return_type="dataframe")
    )


def test_the_names_of_formulaic():
    formula = (
        f"{SHARED_TERMS} + `loan term` * C(city, contr.sum) + {{loan ** 3}}"
        " + poly(`loan term`, 2) + {loan_amount * income} + `area (m^2)`:band"
    )
    design = formulaic.model_matrix(formula, table(0)).model_spec
    assert_labelled_by_dependence(
        lambda frame: pd.DataFrame(design.get_model_matrix(frame))
    )


def test_an_interaction_is_not_reported_as_its_last_factor(rng):
    frame = table(0)
    y = (frame.grade == "A") * (frame.city == "New") + 0.01 * rng.random(200)
    model = SparseKaczmarzRegressor(1, feature_groups=groups_by_variable(frame))
    pipeline = make_pipeline(encoder(), PolynomialFeatures(), model)
    pipeline.set_output(transform="pandas").fit(frame, y)
    assert model.selected_groups_.tolist() == ["grade:city"]


@pytest.mark.parametrize("prefixed", [False, True])
def test_a_product_with_a_component_is_no_part_of_its_variable(prefixed):
    steps = ColumnTransformer(
        [("p", PCA(1), NUMBERS), ("c", codes(), ["band"]), ("q", "passthrough", [3])],
        verbose_feature_names_out=prefixed,
    )
    steps = make_pipeline(steps, PolynomialFeatures(interaction_only=True))
    component = "p__pca0" if prefixed else "pca0"
    assert labels_in_a_fit(steps.fit(table(0)).get_feature_names_out()) == [
        *("1", component, "band", "band", "income"),
        *(f"band:{component}", f"band:{component}", f"income:{component}"),
        *("band", "band:income", "band:income"),
    ]


@pytest.mark.parametrize(
    ("column", "label"),
    [
        ("age", "age"),
        ("age_sp_0", "age"),
        ("agenda", "agenda"),
        ("num__age_band_old", "age_band"),
        ("outer__inner__age_sp_1", "age"),
        ("age_step__city_Rome", "city"),  # a transformer named after a variable
        ("cat__city_New__York", "city"),
        ("cat__city__other", "city"),
        ("a__b_1", "a__b"),
        ("cat__a__b_1", "a__b"),
        ("cat___id_3", "_id"),
        ("age^2", "age"),
        ("age_band^2", "age_band"),
        ("poly__age city", "age:city"),
        ("city_New York age^2", "age:city"),
        ("c__city_Rome c__age_band_old", "age_band:city"),
        ("c__city_Rome p__pca0", "city:p__pca0"),
        ("C(city)[T.age]", "city"),
        ("age_band[T.old]", "age_band"),
        ("city[T.old age]", "city"),
        ("bs(age, b=5)[0]", "age"),
        ("b(age)", "age"),
        ("C(city, Treatment('age'))[T.Rome]:C(other)[T.x]", "city:C(other)[T.x]"),
        ("city=Rome", "city"),
        ("missingindicator_age", "age"),
        ("num__missingindicator_age_band", "age_band"),
        ("pca0", "pca0"),
        ("Intercept", "Intercept"),
        ("1", "1"),
        ("", ""),
    ],
)
def test_a_name_by_itself(column, label):
    variables = ["age", "age_band", "city", "a__b", "b", "_id"]
    by_variable = pickle.loads(pickle.dumps(groups_by_variable(variables)))
    assert by_variable(column) == label
    assert by_variable == groups_by_variable(pd.DataFrame(columns=variables))


@pytest.mark.parametrize(
    "column", ["oh_city_D", "city.D", "log_income", "mean income", "city__D"]
)
def test_a_name_that_follows_no_rule_stands_alone_with_a_warning(column):
    with pytest.warns(UserWarning, match=f"1 name.*{column}") as caught:
        labels = labels_in_a_fit(["pca0", column, "loan"])
    assert labels == ["pca0", column, "loan"]
    assert len(caught) == 1
    with pytest.warns(UserWarning, match=column):
        assert groups_by_variable(VARIABLES)(column) == column
    assert labels_in_a_fit(["pca0", column], [*VARIABLES, column]) == ["pca0", column]


@pytest.mark.parametrize("variables", ["age", 3, [0, 1]])
def test_variables_must_be_names(variables):
    with pytest.raises(TypeError, match="variables must be"):
        groups_by_variable(variables)
