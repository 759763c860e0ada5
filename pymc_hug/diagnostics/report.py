"""A report, and how it prints."""

import html
import textwrap
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Finding:
    """One problem: a short fixed `name`, what was seen, and what to try next."""

    name: str
    message: str
    advice: str


@dataclass(frozen=True)
class Mode:
    """A mode's `mass`, which is its share of the draws, with its `standard_error` and `ess`."""

    mass: float
    standard_error: float
    ess: float


def _in_digits(value: float) -> str:
    if value >= 100 or isinstance(value, int):
        return f"{value:,.0f}"
    return f"{value:.0e}" if 0 < value < 5e-4 else f"{value:.3f}"


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `diagnose`. It prints as text, and as a table in a notebook.

    Attributes
    ----------
    summary : dict
        The run's figures by name.
    findings : tuple of Finding
        The problems that were found.
    modes : dict of Mode
        If the chains jumped between modes, each by its number in ``sample_stats["mode"]``.
    """

    summary: dict[str, float]
    findings: tuple[Finding, ...]
    modes: dict[int, Mode] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        """Whether nothing was found. No diagnostic can prove a run right."""
        return not self.findings

    def _rows(self) -> list[tuple[str, str]]:
        figures = [(name, _in_digits(value)) for name, value in self.summary.items()]
        return figures + [
            (f"mass of mode {number}", f"{mode.mass:8.3f} ± {mode.standard_error:.3f}")
            for number, mode in self.modes.items()
        ]

    def __repr__(self) -> str:
        lines = [f"{name:<22}{value:>8}" for name, value in self._rows()]
        for finding in self.findings:
            text = f"{finding.name}: {finding.message} {finding.advice}"
            lines += ["", textwrap.fill(text, 88, subsequent_indent="  ")]
        return "\n".join(lines if self.findings else [*lines, "", "No problems found."])

    def _repr_html_(self) -> str:
        rows = "".join(f"<tr><th>{name}</th><td>{value}</td></tr>" for name, value in self._rows())
        items = "".join(
            f"<li><b>{f.name}</b>: {html.escape(f.message)} <i>{html.escape(f.advice)}</i></li>"
            for f in self.findings
        )
        return f"<table>{rows}</table>" + (f"<ul>{items}</ul>" if items else "No problems found.")
