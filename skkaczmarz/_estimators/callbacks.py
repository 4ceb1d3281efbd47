"""scikit-learn's callbacks, where the installed version has them (1.9 and later)."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from sklearn import get_config

from .._solvers.progress import CurrentCoef, Progress
from .._utils.typing import Array

Method = TypeVar("Method", bound=Callable[..., Any])
# The fitted attributes that make an estimator ready to predict.
Attributes: TypeAlias = dict[str, Any]

try:
    from sklearn import callback
except ImportError:
    callback = None

if TYPE_CHECKING or callback is None:

    class CallbackSupportMixin:
        """Stands in for the mixin of later versions, and adds no ``set_callbacks``."""

    def with_callbacks(method: Method) -> Method:
        return method

else:
    CallbackSupportMixin = callback.CallbackSupportMixin
    with_callbacks = callback.with_callbacks


def open_context(estimator: Any, name: str, n_subtasks: int | None) -> Any:
    """Return the context of the root task, or None if scikit-learn has no callbacks.

    In spite of its underscore, scikit-learn documents ``_init_callback_context`` as
    part of its public API for the authors of estimators.
    """
    if callback is None:
        return None
    return estimator._init_callback_context(task_name=name, max_subtasks=n_subtasks)


def route_to_hooks(
    estimator: Any, method: str, metadata: dict[str, Any]
) -> tuple[Any, Any]:
    """Return the metadata for the hooks at the beginning and at the end of a task."""
    if not metadata:
        return None, None
    # From scikit-learn 1.10, callbacks request metadata through routing. Before that,
    # or while routing is disabled, they get only the weights.
    is_router = hasattr(CallbackSupportMixin, "get_metadata_routing")
    if is_router and get_config()["enable_metadata_routing"]:
        # Unlike ``process_routing``, this accepts weights that nothing requests. The
        # mixin's own router leaves a splitter and a scorer to ``routing.route``.
        router = CallbackSupportMixin.get_metadata_routing(estimator)  # type: ignore[attr-defined]
        routed = router.route_params(caller=method, params=metadata)["callback"]
        return routed["on_fit_task_begin"], routed["on_fit_task_end"]
    weights = {key: metadata[key] for key in metadata.keys() & {"sample_weight"}}
    return weights or None, weights or None


class Task:
    """A step of a fit that has begun, as callbacks see it.

    Use it only from the thread that called ``fit``. ``arguments`` go to every hook,
    and ``metadata`` is from ``route_to_hooks``. Without a context it does nothing.
    """

    def __init__(
        self, context: Any, arguments: dict[str, Any], metadata: tuple[Any, Any]
    ) -> None:
        self._context, self._arguments, self._metadata = context, arguments, metadata
        if context is not None:
            context.call_on_fit_task_begin(**arguments, metadata=metadata[0])

    def subtask(self, name: str, n_subtasks: int | None = 0) -> "Task":
        """Begin a part of this task, with ``n_subtasks`` parts or an unknown number."""
        if self._context is None:
            return self
        context = self._context.subcontext(task_name=name, max_subtasks=n_subtasks)
        return Task(context, self._arguments, self._metadata)

    def end(self, attributes: Callable[[], Attributes] | None = None) -> bool:
        """End the task, and return whether a callback wants to stop the fit.

        ``attributes`` is called only if a callback asks for ``fitted_estimator``, which
        is then a copy of the estimator with those attributes set.
        """
        return self._context is not None and self._context.call_on_fit_task_end(
            **self._arguments,
            metadata=self._metadata[1],
            reconstruction_attributes=attributes,
        )

    @contextmanager
    def observing(
        self, progress: Progress, attributes: Callable[[Array], Attributes]
    ) -> Iterator[None]:
        """Report each intermediate model of a solver to the callbacks.

        An "iteration" subtask ends whenever the solver shows ``progress`` a model, and
        the next begins at once. So the last one covers the solver's remaining work, and
        ends without a model. ``attributes`` turns coefficients into fitted attributes.
        """
        latest = self.subtask("iteration")

        def observe(current: CurrentCoef) -> bool:
            nonlocal latest
            if latest.end(lambda: attributes(current())):
                return True
            latest = self.subtask("iteration")
            return False

        progress.observer = None if self._context is None else observe
        try:
            yield
        except BaseException:
            progress.cancelled = True  # This stops the workers too, as after Ctrl-C.
            raise
        finally:
            progress.observer = None
        if not progress.cancelled:
            latest.end()
