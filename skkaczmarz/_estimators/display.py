"""The picture of a cross-validation over support sizes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .sparse_cv import SparseKaczmarzRegressorCV

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Style = dict[str, Any]


class SupportSizeDisplay:
    """The held-out score at each support size, its spread, and the size chosen.

    Create it with :meth:`from_estimator`. It needs matplotlib, the ``plot`` extra.

    Parameters
    ----------
    support_sizes : array-like of shape (n_sizes,)
        The sizes that were tried.
    mean_scores : array-like of shape (n_sizes,) or (n_alphas, n_sizes)
        Mean score over the splits.
    std_scores : array-like, shaped as ``mean_scores``
        Standard deviation of the score over the splits.
    chosen_size : int
        The size to mark.
    score_name : str, default="Score"
        Label of the y axis.
    alphas : array-like of shape (n_alphas,), default=None
        The penalties that were tried, if several were. Each gets a curve.
    chosen_alpha : float, default=None
        The penalty whose curve gets the band. ``None`` means the first.

    Attributes
    ----------
    ax_ : matplotlib Axes
        Axes with the curve.
    figure_ : matplotlib Figure
        Figure that holds the axes.
    line_ : matplotlib Artist
        The mean score, with the chosen penalty.
    lines_ : list of matplotlib Artist
        The mean score with each penalty.
    fill_between_ : matplotlib Artist
        The band of one standard deviation on either side.
    chosen_line_ : matplotlib Artist
        The vertical line at the chosen size.

    See Also
    --------
    SparseKaczmarzRegressorCV : Chooses the support size by cross-validation.

    Examples
    --------
    >>> from sklearn.datasets import make_regression
    >>> from skkaczmarz import SparseKaczmarzRegressorCV, SupportSizeDisplay
    >>> X, y = make_regression(80, 100, n_informative=4, noise=1.0, random_state=0)
    >>> model = SparseKaczmarzRegressorCV(range(1, 9), random_state=0).fit(X, y)
    >>> display = SupportSizeDisplay.from_estimator(model)
    >>> display.chosen_size
    4
    """

    __module__ = "skkaczmarz"
    # A display that an earlier release pickled has neither of these.
    alphas: ArrayLike | None = None
    chosen_alpha: float | None = None

    def __init__(
        self,
        *,
        support_sizes: ArrayLike,
        mean_scores: ArrayLike,
        std_scores: ArrayLike,
        chosen_size: int,
        score_name: str = "Score",
        alphas: ArrayLike | None = None,
        chosen_alpha: float | None = None,
    ) -> None:
        self.support_sizes = support_sizes
        self.mean_scores = mean_scores
        self.std_scores = std_scores
        self.chosen_size = chosen_size
        self.score_name = score_name
        self.alphas = alphas
        self.chosen_alpha = chosen_alpha

    @classmethod
    def from_estimator(
        cls,
        estimator: SparseKaczmarzRegressorCV | Pipeline,
        *,
        ax: "Axes | None" = None,
        score_name: str | None = None,
        line_kw: Style | None = None,
        fill_between_kw: Style | None = None,
    ) -> "SupportSizeDisplay":
        """Draw a fitted cross-validation. Nothing is fitted again.

        Parameters
        ----------
        estimator : SparseKaczmarzRegressorCV or Pipeline
            The fitted estimator, or a pipeline that ends in one.
        ax : matplotlib Axes, default=None
            Axes to draw on. ``None`` makes a new figure.
        score_name : str, default=None
            Label of the y axis. ``None`` derives it from the estimator's ``scoring``.
        line_kw : dict, default=None
            Passed to ``plot`` for the mean score.
        fill_between_kw : dict, default=None
            Passed to ``fill_between`` for the spread.

        Returns
        -------
        SupportSizeDisplay
            The display, which holds the values and the artists.
        """
        _import_pyplot()
        while isinstance(estimator, Pipeline):
            estimator = estimator[-1]
        if not isinstance(estimator, SparseKaczmarzRegressorCV):
            raise TypeError(
                "SupportSizeDisplay draws a fitted SparseKaczmarzRegressorCV, got "
                f"{type(estimator).__name__}."
            )
        check_is_fitted(estimator)
        results = estimator.cv_results_
        sizes, alphas = np.unique(results["param_support_size"]), None
        shape: tuple[int, ...] = sizes.shape
        if "param_alpha" in results:
            alphas, shape = results["param_alpha"][:: len(sizes)], (-1, len(sizes))
        display = cls(
            support_sizes=sizes,
            mean_scores=results["mean_test_score"].reshape(shape),
            std_scores=results["std_test_score"].reshape(shape),
            alphas=alphas,
            chosen_alpha=None if alphas is None else estimator.alpha_,
            chosen_size=estimator.support_size_,
            score_name=score_name or _describe_scoring(estimator.scoring),
        )
        return display.plot(ax, line_kw=line_kw, fill_between_kw=fill_between_kw)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        line_kw: Style | None = None,
        fill_between_kw: Style | None = None,
    ) -> "SupportSizeDisplay":
        """Draw the stored values.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Axes to draw on. ``None`` makes a new figure.
        line_kw : dict, default=None
            Passed to ``plot`` for the mean score.
        fill_between_kw : dict, default=None
            Passed to ``fill_between`` for the spread.

        Returns
        -------
        SupportSizeDisplay
            This display.
        """
        pyplot = _import_pyplot()
        from matplotlib.cbook import normalize_kwargs
        from matplotlib.ticker import MaxNLocator

        ax = pyplot.subplots()[1] if ax is None else ax
        sizes, means = np.asarray(self.support_sizes), np.atleast_2d(self.mean_scores)
        line_kw = normalize_kwargs(line_kw or {}, pyplot.Line2D)  # as "c" to "color"
        labels, chosen = self._describe_curves()
        self.lines_ = [
            ax.plot(sizes, curve, **{"marker": "o", "label": label, **line_kw})[0]
            for curve, label in zip(means, labels, strict=True)
        ]
        self.line_, means = self.lines_[chosen], means[chosen]
        band: Style = {"alpha": 0.2, "label": "± 1 standard deviation"}
        band.update(fill_between_kw or {})
        if not band.keys() & {"color", "facecolor", "facecolors", "fc"}:
            band["facecolor"] = self.line_.get_color()
        spread = np.atleast_2d(self.std_scores)[chosen]
        self.fill_between_ = ax.fill_between(
            sizes, means - spread, means + spread, **band
        )
        label = f"Chosen size: {self.chosen_size}"
        self.chosen_line_ = ax.axvline(self.chosen_size, c="0.3", ls="--", label=label)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.set(xlabel="Support size", ylabel=self.score_name)
        ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _describe_curves(self) -> tuple[list[str], int]:
        """Return the label of each curve, and which is that of the chosen penalty."""
        if self.alphas is None:
            return ["Mean over the splits"], 0
        alphas = np.ravel(self.alphas)
        labels = [f"alpha = {alpha:.3g}" for alpha in alphas]
        chosen = int(np.argmax(alphas == self.chosen_alpha))
        if self.chosen_alpha is not None:
            labels[chosen] += " (chosen)"
        return labels, chosen


def _import_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "SupportSizeDisplay requires matplotlib. Install it with "
            "`pip install matplotlib`, or through the `plot` extra of skkaczmarz."
        ) from error
    return pyplot


def _describe_scoring(scoring: Any) -> str:
    if scoring is None or scoring == "r2":
        return "Held-out R²"
    if not isinstance(scoring, str):
        return "Held-out score"
    return "Held-out " + scoring.replace("neg_", "negative ").replace("_", " ")
