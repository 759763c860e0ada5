"""`as_default`: our sampler, for code that calls `pymc.sample` itself."""

import inspect
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import pymc as pm

from pymc_hug.api import keywords, options
from pymc_hug.api.sample import default_step, pymc_sample, sample
from pymc_hug.diagnostics.measures import Result
from pymc_hug.driver.progress import silence

_log = logging.getLogger("pymc")
_OWN = inspect.signature(sample).parameters
_ONLY_OURS = _OWN.keys() - inspect.signature(pymc_sample).parameters.keys()
_lock = threading.Lock()
_replaced: list[Any] = []  # one entry for each open block, of which the first is the original


@contextmanager
def as_default() -> Iterator[None]:
    """Inside this block, ``pm.sample`` is `sample`, also for libraries such as Bambi that call it.

    A call that `sample` cannot serve, as with another sampler's step, goes on to PyMC with a line
    that says so. Blocks can nest. The change is to the whole process, until the last block ends,
    and does not reach a name that was imported before with ``from pymc import sample``.

    Examples
    --------
    >>> with pymc_hug.as_default():
    ...     idata = bambi_model.fit(target_ess=400)
    """
    with _lock:
        _replaced.append(pm.sample)
        pm.sample = _served
    try:
        yield
    finally:
        with _lock:
            pm.sample = _replaced.pop()


@wraps(pymc_sample)  # Libraries read its signature, to see what they may pass.
def _served(draws: int = 1000, **given: Any) -> Result:
    step: Any = given.get("step")
    step = step[0] if isinstance(step, list | tuple) and len(step) == 1 else step
    others = {name: value for name, value in given.items() if name not in _OWN}
    try:
        extra = keywords.sorted_out(others, _OWN, step is not None)
        model = options.model_of(step, given.get("model"))
        with silence(given.get("quiet", False)):
            step = step or default_step(model, extra.for_step)
    except (ValueError, TypeError) as error:
        if given.keys() & _ONLY_OURS:
            raise
        with silence(given.get("quiet", False)):
            _log.warning(f"pymc_hug is passing this call to PyMC's own sampler. {error}")
        return pymc_sample(draws, **given)
    ours = {name: value for name, value in given.items() if name in _OWN}
    return sample(draws, **ours | {"step": step}, progressbar_theme=extra.theme, **extra.for_pymc)
