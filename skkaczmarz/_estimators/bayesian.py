"""Sparse regression for prediction, with a probability for each feature."""

from functools import partial
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import GroupKFold, KFold
from sklearn.utils import check_array
from sklearn.utils.metadata_routing import MetadataRouter

from .._data.containers import is_dask_array
from .._design.design import Design
from .._design.orthogonal import MAX_ORDER
from .._solvers.bayesian.averaging import (
    Average,
    HeldOut,
    TableRows,
    guess_design_effects,
    validate,
)
from .._solvers.bayesian.priors import BayesianProblem
from .._solvers.bayesian.spread import Spread, suits_leverage
from .._solvers.bayesian.summary import summarise
from .._solvers.progress import Progress
from .._solvers.solution import Stop
from .._utils.parameters import Seed, as_generator, check_count, check_flag, draw_seed
from .._utils.typing import Array, Matrix
from . import validation
from .base import BaseKaczmarz, Fit
from .callbacks import Attributes, Task, with_callbacks
from .convergence import UNSCALED_WEIGHTS, warn, warn_unless_converged
from .folds import Folds, refuse_dask
from .routing import build_router, route
from .selection import read_always_include

# The usual number of folds, as in scikit-learn.
N_FOLDS = 5


class BayesianKaczmarzRegressor(BaseKaczmarz):
    """Linear regression under a spike-and-slab prior, with nothing to scale or tune.

    The model is an average of posterior means, weighted by their cross-validated
    errors. One prior leaves open how many columns matter. Its posterior is sampled
    [1]_, by projecting y onto each support, and gives the probabilities. Three more fix
    the level of sparsity, and are approximated by vector approximate message passing
    [2]_, which alternates a projection onto all rows with a weighting of the columns.
    The last two are ridge regressions. On few, noisy rows the average predicts better
    than any one subset of the columns, and on many it approaches least squares.

    Parameters
    ----------
    support_size : int, default=None
        The most non-zero coefficients for each target: the model is summarised in that
        many columns by projection predictive selection [3]_. ``None`` keeps the
        posterior mean, which is dense.
    always_include : sequence of int or str, default=None
        Indices or names of columns that are in every model. They have probability 1,
        and no prior shrinks them. They count towards ``support_size``, and are all kept
        even if they exceed it.
    cv : int, cross-validation generator or iterable, default=None
        The splits that weigh the priors and measure the error, as in
        :func:`~sklearn.model_selection.check_cv`. ``None`` means five folds, shuffled
        by ``random_state``. If ``fit`` is given ``groups``, the folds of ``None`` and
        of an integer keep each group together.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    max_iter : int, default=300
        Most rounds of message passing, in each fold and in the final fit.
    tol : float, default=0.02
        A level has settled when a round changes its projection by at most this
        fraction. Levels that do not settle are left out of the average.
    random_state : int, Generator, RandomState or None, default=None
        Shuffles the default folds and seeds the sampler. Fit with two values to see how
        far the probabilities can be trusted.
    n_jobs : int or None, default=None
        Threads for the folds; -1 means all cores. It changes the result only by
        rounding.
    verbose : int, default=0
        With 1, print a line for each round.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        Coefficients: float32 if X is, and float64 otherwise.
    intercept_ : float or ndarray of shape (n_targets,)
        Intercept, or 0.0 without ``fit_intercept``.
    inclusion_probabilities_ : ndarray, shaped as ``coef_``
        The posterior probability that each coefficient is not zero, whatever
        ``support_size`` is. Columns that could stand in for each other share theirs, so
        a low value does not show that a column is unrelated to y. See the notes.
    noise_variance_ : float or ndarray of shape (n_targets,)
        The variance of the noise. With fewer rows than columns, it is hard to tell
        from many small effects.
    n_iter_ : int
        Rounds of message passing in the final fit.
    n_steps_ : int
        Row projections made by message passing, in the folds too.
    converged_ : bool
        False if the rounds ran out before any level of some target had settled, unless
        they all oscillate. Then ``fit`` gives a
        :class:`~sklearn.exceptions.ConvergenceWarning`.
    history_ : ndarray of shape (n_iter,)
        After each round, the largest change among the levels still running.
    n_features_in_ : int
        Number of features seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Names of the features, if X had names that are all strings.

    See Also
    --------
    SparseKaczmarzRegressor : The subset of columns with the least residual.
    recover_sparse : Message passing for compressed sensing.

    Notes
    -----
    Each fold factorises the smaller of the two Gram matrices, so X may have at most
    8,192 rows or at most 8,192 columns that vary.

    The probabilities are estimated by sampling, usually to within 0.1. They can be
    further off, or misleading, in these cases:

    - X has more columns than rows, and three or more of them help only together. They
      are then usually missed, in the predictions too. A pair, such as a start and an
      end time, is found if its correlation is above about 0.98.
    - Columns are dependent to five digits or more, as high powers of a year are. They
      get 1 if least squares clearly needs them, and otherwise never enter together.
    - A few dozen rows support several unrelated sets of columns, out of thousands. The
      sampler moves between these slowly, and can be off by up to 0.5.
    - Hundreds of columns matter. The sampler then makes few rounds, to save time.
    - Very many effects are weak. The prior expects an effect to reach about four
      standard errors, and gives smaller ones too low a probability.
    - Rows are related, as replicates are, and ``groups`` is not given. They then count
      as independent evidence.

    The deviations assume that the noise has one variance for all rows. So an outlier in
    y widens every interval and can rule the choice of priors. Remove it first.

    References
    ----------
    .. [1] X. Liang, S. Livingstone and J. Griffin, "Adaptive random neighbourhood
       informed Markov chain Monte Carlo for high-dimensional Bayesian variable
       selection", Statistics and Computing 32, 2022.
    .. [2] S. Rangan, P. Schniter and A. K. Fletcher, "Vector approximate message
       passing", IEEE Transactions on Information Theory 65(10), 2019.
    .. [3] J. Piironen, M. Paasiniemi and A. Vehtari, "Projective inference in
       high-dimensional problems: prediction and feature selection", Electronic Journal
       of Statistics 14(1), 2020.

    Examples
    --------
    >>> import numpy as np
    >>> from skkaczmarz import BayesianKaczmarzRegressor
    >>> rng = np.random.RandomState(0)
    >>> X = rng.randn(60, 200)
    >>> y = 3 * X[:, 7] - 2 * X[:, 42] + rng.randn(60)
    >>> model = BayesianKaczmarzRegressor(random_state=0).fit(X, y)
    >>> np.flatnonzero(model.inclusion_probabilities_ > 0.9)
    array([ 7, 42])
    >>> mean, std = model.predict(X, return_std=True)
    """

    __module__ = "skkaczmarz"
    _fitted_names = (
        *("inclusion_probabilities_", "noise_variance_", "_noise"),
        *("_uncertain_columns", "_centres", "_scales", "_directions", "_spreads"),
    )
    # Routed groups reach the fit if its splitter or the user asks for them. Otherwise
    # they may be meant for an outer cross-validation alone.
    __metadata_request__fit: ClassVar = {"groups": False}
    # The prior takes the place of a penalty or a constraint.
    alpha, positive = 0.0, False

    def __init__(
        self,
        support_size: int | None = None,
        *,
        always_include: Any = None,
        cv: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 300,
        tol: float = 0.02,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.support_size = support_size
        self.always_include = always_include
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    @with_callbacks
    def fit(
        self,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        **params: Any,
    ) -> "BayesianKaczmarzRegressor":
        """Weigh the priors, and fit their average on all rows.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Targets, each fitted on its own.
        sample_weight : float or array-like of shape (n_samples,), default=None
            How many observations each row counts as, at least zero. If the non-zero
            weights average below 1, they are scaled up to that. Scale survey weights to
            a mean of 1: large weights that do not look like counts give a warning.
        groups : array-like of shape (n_samples,), default=None
            A label for each row, such as its subject, where rows with the same label
            are related. They are passed to ``cv``. The deviations are then those for a
            new group, and related rows count as less evidence than independent ones.
        **params : dict
            With metadata routing enabled, whatever the splitter or a callback requests,
            such as ``X_val`` and ``y_val``. Callbacks need scikit-learn 1.10 for that.

        Returns
        -------
        BayesianKaczmarzRegressor
            The fitted estimator.
        """
        refuse_dask(self._name, X, y, sample_weight, groups)
        with self._transaction("fit", 2, X, y, sample_weight, params) as task:
            fit = self._read_training_data(X, y, sample_weight)
            self._check_size(fit.design)
            problem, folds, stopped = self._cross_validate(fit, groups, params, task)
            refit = task.subtask("refit", None)
            average = Average(problem, folds, fit.progress)
            model = partial(self._posterior_model, fit, average)
            with refit.observing(fit.progress, model):
                stop = average.fit()
            x = average.mean
            if self.support_size is not None:
                size = int(self.support_size)
                x, lost = summarise(problem, average, size, fit.progress)
                average.error += lost
            coef = fit.design.to_coef(x)
            refit.end(partial(model, coef))
            self._finish(fit, coef, Stop.CANCELLED if stopped else stop)
            self._set_attributes(model(coef))
        if average.priors.weights_unlike_counts:
            warn(f"{self._name} {UNSCALED_WEIGHTS}")
        warn_unless_converged(self._name, fit.stop, fit.progress)
        return self

    def predict(self, X: Matrix, return_std: bool = False) -> Any:
        """Predict with the linear model.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            Samples.
        return_std : bool, default=False
            Whether to return also the standard deviation of a new y about each
            prediction. On a typical row its square is the cross-validated error, and it
            grows for rows far from the training data. Not for Dask arrays.

        Returns
        -------
        y_mean : ndarray of shape (n_samples,) or (n_samples, n_targets)
            Predicted values. For a Dask array, a Dask array that is not yet computed.
        y_std : ndarray, shaped as ``y_mean``
            The standard deviations, only with ``return_std``.
        """
        check_flag(return_std, "return_std")
        if not return_std:
            return super().predict(X)
        if is_dask_array(X):
            raise TypeError(
                "return_std does not take a Dask array. Pass its chunks one at a time."
            )
        mean, X = super().predict(X), validation.check_features(X)
        spread = Spread(
            *(self._uncertain_columns, self._centres, self._scales),
            getattr(self, "_directions", None),  # an old pickle has none
            *(self._noise, self._spreads),
        )
        return mean, np.sqrt(spread.variances(X)).reshape(mean.shape).astype(mean.dtype)

    def get_metadata_routing(self) -> MetadataRouter:
        """Return how metadata reaches this estimator and its splitter.

        Returns
        -------
        MetadataRouter
            The routing.
        """
        return build_router(self, super().get_metadata_routing())

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.support_size is not None:
            check_count(self.support_size, "support_size", 1)

    def _forced_columns(self) -> Array:
        names = getattr(self, "feature_names_in_", None)
        return read_always_include(self.always_include, self.n_features_in_, names)

    def _check_size(self, design: Design) -> None:
        m, n = design.store.n_weighted_rows, design.n_live_columns
        if min(m, n) > MAX_ORDER:
            raise ValueError(
                f"X has {m} rows and {n} columns that vary, both above the limit of "
                f"{MAX_ORDER}: {self._name} factorises the smaller Gram matrix. Use "
                "fewer rows or columns, or SparseKaczmarzRegressorCV."
            )

    def _cross_validate(
        self, fit: Fit, groups: ArrayLike | None, params: dict[str, Any], task: Task
    ) -> tuple[BayesianProblem, list[HeldOut], bool]:
        """Return the problem, its held-out errors and whether a callback stopped it."""
        n_rows = fit.design.store.n_rows
        for_split = {} if groups is None else {"groups": groups}
        for_split |= route(self, fit.sample_weight, n_rows, params)[0]
        weights = validation.check_weights(fit.sample_weight, n_rows)
        rows = np.arange(n_rows) if weights is None else np.flatnonzero(weights)
        labels = _number_groups(for_split.get("groups"), n_rows)
        n_groups = np.inf if labels is None else len(np.unique(labels[rows]))
        rng = as_generator(self.random_state)
        shuffle = int(rng.integers(2**32))
        by_leverage = suits_leverage(fit.design, n_groups)
        problem = BayesianProblem(fit.design, fit.forced, by_leverage, draw_seed(rng))
        if self.cv is None and len(rows) == 1:
            return problem, [], False
        folds = Folds(fit, self._splitter(rows, labels, n_groups, shuffle), **for_split)
        table = TableRows(folds.X, folds.y, folds.weights, labels)
        effects = guess_design_effects(fit.design, table)

        def solve(number: int, design: Design, own: Progress) -> HeldOut:
            _, held_out = folds.splits[number]
            return validate(problem, design, effects, table.take(held_out), own)

        return problem, *folds.map(solve, self.n_jobs, task)

    def _splitter(
        self, rows: Array, groups: Array | None, n_groups: float, seed: int
    ) -> Any:
        """Return ``cv``, or the folds that it stands for, which split no group.

        The default folds hold only ``rows``, so rows of weight zero change nothing.
        """
        if self.cv is not None:
            by_group = groups is not None and isinstance(self.cv, Integral)
            return GroupKFold(self.cv) if by_group else self.cv
        if n_groups == 1:
            raise ValueError(
                "groups has only one group, which leaves none to hold out."
            )
        kind, own = (KFold, None) if groups is None else (GroupKFold, groups[rows])
        n_folds = int(min(N_FOLDS, len(rows), n_groups))
        splits = kind(n_folds, shuffle=True, random_state=seed).split(rows, groups=own)
        return [(rows[train], rows[test]) for train, test in splits]

    def _posterior_model(self, fit: Fit, average: Average, coef: Array) -> Attributes:
        """Return the model of these coefficients, with the average's uncertainty."""
        of_y = fit.design.target_norms**2 / fit.design.moments.weight
        spread, noise = average.spread().times(of_y), average.noise * of_y
        return {
            **self._model(fit, coef),
            "inclusion_probabilities_": fit.as_attribute(average.inclusion.copy()),
            "noise_variance_": noise[0] if fit.y_is_vector else noise,
            "_uncertain_columns": fit.columns.indices[spread.columns],
            "_centres": spread.centres,
            "_scales": spread.scales,
            "_directions": spread.directions,
            "_noise": spread.base,
            "_spreads": spread.weights,
        }


def _number_groups(groups: ArrayLike | None, n_rows: int) -> Array | None:
    """Check the rows' labels, and return them as numbers from zero."""
    if groups is None:
        return None
    if np.shape(groups) != (n_rows,):
        raise ValueError(
            f"groups needs one label for each of the {n_rows} rows of X, but has the "
            f"shape {np.shape(groups)}."
        )
    labels = check_array(groups, ensure_2d=False, dtype=None, input_name="groups")
    return np.unique(labels, return_inverse=True)[1]
