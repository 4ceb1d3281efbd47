"""scikit-learn's callbacks, where the installed version has them (1.9 and later)."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from sklearn import get_config
from sklearn.utils.metadata_routing import process_routing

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
        """Offers no ``set_callbacks``."""

    def with_callbacks(method: Method) -> Method:
        return method

else:
    CallbackSupportMixin = callback.CallbackSupportMixin
    with_callbacks = callback.with_callbacks


def open_context(estimator: Any, name: str, n_subtasks: int | None) -> Any:
    """Return the context of the root task, or None if no callback could see it.

    Contexts would cost a tenth of a small fit. scikit-learn has no public test for
    callbacks, but keeps them, and a meta-estimator's context, in attributes so named.
    """
    if callback is None or not any("callback" in key for key in vars(estimator)):
        return None
    return estimator._init_callback_context(task_name=name, max_subtasks=n_subtasks)


def route_to_hooks(
    estimator: Any, method: str, metadata: dict[str, Any]
) -> tuple[Any, Any]:
    """Return the metadata for the hooks at the beginning and at the end of a task."""
    # From scikit-learn 1.10, a callback requests its metadata as any consumer does.
    is_router = hasattr(CallbackSupportMixin, "get_metadata_routing")
    if is_router and metadata and get_config()["enable_metadata_routing"]:
        routed = process_routing(estimator, method, **metadata)["callback"]
        return routed["on_fit_task_begin"], routed["on_fit_task_end"]
    weights = {key: metadata[key] for key in metadata.keys() & {"sample_weight"}}
    return weights or None, weights or None


class Task:
    """A step of a fit that has begun, as callbacks see it.

    Use it only from the thread that called ``fit``. ``arguments`` go to every hook,
    and ``metadata`` is from ``route_to_hooks``.
    """

    def __init__(
        self, context: Any, arguments: dict[str, Any], metadata: tuple[Any, Any]
    ) -> None:
        self._context, self._arguments, self._metadata = context, arguments, metadata
        if context is not None:
            context.call_on_fit_task_begin(**arguments, metadata=metadata[0])

    def subtask(self, name: str, n_subtasks: int | None = 0) -> "Task":
        """Begin a part of this task. With None, its own parts are not yet counted."""
        if self._context is None:
            return self
        context = self._context.subcontext(task_name=name, max_subtasks=n_subtasks)
        return Task(context, self._arguments, self._metadata)

    def end(self, attributes: Callable[[], Attributes] | None = None) -> bool:
        """Return whether a callback, which may ask for the model, wants to stop."""
        return self._context is not None and self._context.call_on_fit_task_end(
            **self._arguments,
            metadata=self._metadata[1],
            reconstruction_attributes=attributes,
        )

    @contextmanager
    def observing(
        self, progress: Progress, attributes: Callable[[Array], Attributes]
    ) -> Iterator[None]:
        """Make a subtask of the work that leads to each model that a solver shows.

        The last subtask holds the work after them, and has no model of its own.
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
            progress.cancelled = True  # so that no thread works on after Ctrl-C
            raise
        finally:
            progress.observer = None
        if not progress.cancelled:
            latest.end()
