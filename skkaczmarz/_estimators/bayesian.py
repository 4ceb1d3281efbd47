"""Sparse regression for prediction, with a probability for each feature."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import KFold

from .._data.containers import is_dask_array
from .._data.standardised import squared_distances
from .._design.design import Design
from .._design.orthogonal import MAX_ORDER
from .._solvers.bayesian.averaging import Average, HeldOut, average, validate
from .._solvers.bayesian.levels import choose_densities
from .._solvers.bayesian.summary import summarise
from .._solvers.progress import Progress
from .._solvers.solution import Stop
from .._utils.parameters import check_count, check_flag
from .._utils.random import Seed, as_generator
from .._utils.typing import Array, Matrix
from . import validation
from .base import BaseKaczmarz
from .callbacks import Task, with_callbacks
from .convergence import warn_unless_converged
from .fit import Fit
from .folds import Folds, refuse_dask

N_FOLDS = 5


class BayesianKaczmarzRegressor(BaseKaczmarz):
    """Linear regression under a spike-and-slab prior, with nothing to scale or tune.

    Vector approximate message passing [1]_ alternates a projection onto all rows with
    a weighting of the standardised columns, and so approximates the posterior at six
    levels of sparsity. The model is their average, weighted by cross-validated error.
    On few, noisy rows it predicts better than any one subset of the columns.

    Parameters
    ----------
    support_size : int, default=None
        The most non-zero coefficients for each target: the model is summarised in that
        many columns by projection predictive selection [2]_. ``None`` keeps the
        posterior mean, which is dense.
    cv : int, cross-validation generator or iterable, default=None
        The splits that weigh the levels, as in
        :func:`~sklearn.model_selection.check_cv`. ``None`` means five folds, shuffled
        by ``random_state``. For groups, pass the splits themselves.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    max_iter : int, default=300
        Most rounds of each fold and of the final fit.
    tol : float, default=0.02
        A level has settled when a round changes its projection by at most this
        fraction. Levels that do not settle are left out of the average.
    random_state : int, Generator, RandomState or None, default=None
        Shuffles the default folds. Nothing else is random.
    n_jobs : int or None, default=None
        Threads for the folds; -1 means all cores. The result does not depend on it.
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
        ``support_size`` is. It is approximate, and least reliable among correlated
        columns: one of them can take the probability that they should share. With few,
        noisy rows, values below 0.5 tend to be too high.
    noise_variance_ : float or ndarray of shape (n_targets,)
        The variance of the noise. With fewer rows than columns, it is hard to tell
        from many small effects.
    n_iter_ : int
        Rounds of the final fit.
    n_steps_ : int
        Row projections made, in the folds too.
    converged_ : bool
        Whether a level has settled for every target. If not, ``fit`` gives a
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
    recover_sparse : The same iteration, for compressed sensing.

    Notes
    -----
    Each fold factorises the smaller of the two Gram matrices, so X may have at most
    8,192 rows or at most 8,192 columns that vary.

    References
    ----------
    .. [1] S. Rangan, P. Schniter and A. K. Fletcher, "Vector approximate message
       passing", IEEE Transactions on Information Theory 65(10), 2019.
    .. [2] J. Piironen, M. Paasiniemi and A. Vehtari, "Projective inference in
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
        *("_uncertain_columns", "_centres", "_scales", "_spreads"),
    )
    # The prior takes the place of a penalty or a constraint.
    alpha, positive = 0.0, False

    def __init__(
        self,
        support_size: int | None = None,
        *,
        cv: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 300,
        tol: float = 0.02,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.support_size = support_size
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
        **params: Any,
    ) -> "BayesianKaczmarzRegressor":
        """Weigh the levels of sparsity, and fit their average on all rows.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Targets, each fitted on its own.
        sample_weight : float or array-like of shape (n_samples,), default=None
            How many observations each row counts as, at least zero. If the non-zero
            weights average below 1, they are scaled up to that.
        **params : dict
            Metadata that callbacks request, such as ``X_val`` and ``y_val``. It needs
            scikit-learn 1.10 or later, with metadata routing enabled.

        Returns
        -------
        BayesianKaczmarzRegressor
            The fitted estimator.
        """
        refuse_dask(self._name, X, y, sample_weight)
        with self._transaction("fit", 2, X, y, sample_weight, params) as task:
            fit = self._read_training_data(X, y, sample_weight)
            self._check_size(fit.design)
            densities = choose_densities(fit.design)
            folds, stopped = self._cross_validate(fit, densities, task)
            refit, model = task.subtask("refit", None), partial(self._model, fit)
            with refit.observing(fit.progress, model):
                posterior, stop = average(fit.design, densities, folds, fit.progress)
            x, error = posterior.mean, posterior.error
            if self.support_size is not None:
                x, lost = summarise(fit.design, x, int(self.support_size), fit.progress)
                error = error + lost
            coef = fit.design.to_coef(x)
            refit.end(partial(model, coef))
            self._finish(fit, coef, Stop.CANCELLED if stopped else stop)
            self._set_uncertainty(fit, posterior._replace(error=error))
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
            prediction. Its square averages to the cross-validated error over the
            training rows, and grows for rows far from them. Not for Dask arrays.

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
        parts = self._uncertain_columns, self._centres, self._scales, self._spreads
        variances = squared_distances(X, *parts).reshape(mean.shape)
        return mean, np.sqrt(variances + self._noise).astype(mean.dtype)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.support_size is not None:
            check_count(self.support_size, "support_size", 1)

    def _check_size(self, design: Design) -> None:
        m, n = design.store.n_weighted_rows, design.n_live_columns
        if min(m, n) > MAX_ORDER:
            raise ValueError(
                f"X has {m} rows and {n} columns that vary, both above the limit of "
                f"{MAX_ORDER}: {self._name} factorises the smaller Gram matrix. Use "
                "fewer rows or columns, or SparseKaczmarzRegressorCV."
            )

    def _default_splits(self, fit: Fit) -> list[tuple[Array, Array]]:
        """Split the rows that have weight, so that the others count as deleted."""
        n_rows = fit.design.store.n_rows
        weights = validation.check_weights(fit.sample_weight, n_rows)
        rows = np.arange(n_rows) if weights is None else np.flatnonzero(weights)
        seed = int(as_generator(self.random_state).integers(2**32))
        folds = KFold(min(N_FOLDS, len(rows)), shuffle=True, random_state=seed)
        return [(rows[train], rows[test]) for train, test in folds.split(rows)]

    def _cross_validate(
        self, fit: Fit, densities: Array, task: Task
    ) -> tuple[list[HeldOut], bool]:
        """Return the levels' held-out errors, and whether a callback asked to stop."""
        if self.cv is None and fit.design.store.n_weighted_rows == 1:
            return [], False
        folds = Folds(fit, self._default_splits(fit) if self.cv is None else self.cv)

        def solve(number: int, design: Design, own: Progress) -> HeldOut:
            _, rows = folds.splits[number]
            test = folds.X[rows], folds.y[rows], folds.weights[rows]
            return validate(fit.design, design, densities, test, own)

        return folds.map(solve, self.n_jobs, task)

    def _set_uncertainty(self, fit: Fit, posterior: Average) -> None:
        """Divide the error beyond the noise among the columns, by their variances."""
        design = fit.design
        of_y = design.target_norms**2 / design.moments.weight
        self._noise = posterior.noise * of_y
        self.noise_variance_ = self._noise[0] if fit.y_is_vector else self._noise.copy()
        self.inclusion_probabilities_ = fit.as_attribute(posterior.inclusion)

        (live,) = design.scale.nonzero()
        variances = posterior.variance[:, live]
        totals = np.maximum(variances.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        excess = (posterior.error - posterior.noise) * of_y
        self._uncertain_columns = fit.columns.indices[live]
        self._centres = (design.moments.mean * design.fit_intercept)[live]
        self._scales = design.scale[live] * design.moments.weight**0.5
        self._spreads = variances / totals * excess[:, np.newaxis]
