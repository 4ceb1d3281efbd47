"""How metadata gets from ``fit`` to callbacks, a splitter and a scorer."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils import metadata_routing
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)

from .._data.containers import count_rows
from .validation import check_weights

if TYPE_CHECKING or not hasattr(metadata_routing, "AutoRequestMixin"):

    class AutoRequestMixin:
        """Does nothing: before scikit-learn 1.10, no estimator requests weights."""

else:
    AutoRequestMixin = metadata_routing.AutoRequestMixin


# Other packages take the labels of the columns under the name groups.
GROUPS_ADVICE = (
    " groups labels rows, for a splitter. Labels of columns go in the estimator's "
    "parameter feature_groups."
)


def check_params(
    estimator: BaseEstimator,
    method: str,
    params: dict[str, Any],
    without_routing: Collection[str],
) -> None:
    """Refuse extra arguments of ``method`` that would reach nobody.

    The names in ``without_routing`` are accepted while metadata routing is disabled.
    """
    if not params:
        return
    may_be_columns = "groups" in params and hasattr(estimator, "feature_groups")
    advice = GROUPS_ADVICE if may_be_columns else ""
    if not get_config()["enable_metadata_routing"]:
        if unknown := sorted(params.keys() - without_routing):
            raise ValueError(
                f"{method} got {unknown}, which it can pass on only after "
                "sklearn.set_config(enable_metadata_routing=True)." + advice
            )
        return
    router = estimator.get_metadata_routing()
    if not isinstance(router, MetadataRouter):
        raise TypeError(
            f"{method} got the unexpected argument(s) {sorted(params)}. Passing "
            "metadata to callbacks needs scikit-learn 1.10 or later." + advice
        )
    try:
        process_routing(estimator, method, **params)
    except TypeError as error:  # Nobody requests one of them.
        raise TypeError(f"{error}{advice}") from None


def build_router(estimator: BaseEstimator, inherited: Any) -> MetadataRouter:
    """Return the routes from ``fit`` to the splitter and to a scorer object.

    ``inherited`` is the routing of the estimator's base classes. From scikit-learn 1.10
    it is a router that already has the routes to the callbacks.
    """
    router = inherited
    if not isinstance(router, MetadataRouter):
        router = MetadataRouter(owner=type(estimator).__name__)
        router.add_self_request(estimator)
    # Only a splitter takes metadata. Passing a generator of splits to check_cv, to make
    # one of it, would use the generator up before the fit.
    if hasattr(estimator.cv, "split"):
        to_split = MethodMapping().add(caller="fit", callee="split")
        router.add(splitter=estimator.cv, method_mapping=to_split)
    if callable(getattr(estimator, "scoring", None)):
        to_score = MethodMapping().add(caller="fit", callee="score")
        router.add(scorer=estimator.scoring, method_mapping=to_score)
    return router


def route(
    estimator: BaseEstimator,
    sample_weight: ArrayLike | None,
    n_rows: int,
    params: dict[str, Any],
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the metadata for the splitter and for the scorer."""
    n_labels = count_rows(params.get("groups"))
    if n_labels not in (None, n_rows) and hasattr(estimator, "feature_groups"):
        raise ValueError(
            f"groups has {n_labels} labels, but X has {n_rows} rows.{GROUPS_ADVICE}"
        )
    weights = check_weights(sample_weight, n_rows)
    weighted: dict[str, Any] = {} if weights is None else {"sample_weight": weights}
    if not get_config()["enable_metadata_routing"]:
        return params, weighted
    # Consumers get the weights as the user gave them, such as in a pandas Series. Only
    # a single number for all rows is replaced by the checked array.
    if count_rows(sample_weight) == n_rows:
        weighted["sample_weight"] = sample_weight
    has_scorer = callable(getattr(estimator, "scoring", None))
    # As in LassoCV, a splitter that merely accepts weights need not decline them.
    wanted = get_routing_for_object(estimator.cv).consumes("split", ["sample_weight"])
    offered = weighted if has_scorer or wanted else {}
    routed = process_routing(estimator, "fit", **params, **offered)
    for_split = routed["splitter"]["split"] if hasattr(estimator.cv, "split") else {}
    return for_split, routed["scorer"]["score"] if has_scorer else weighted
