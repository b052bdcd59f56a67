"""What the reader left out or assumed, kept so that it can be shown."""

from dataclasses import dataclass, field

from flexjax.files._text import quoted
from flexjax.files.history._doubts import Flags


class HistoryWarning(UserWarning):
    """A history was read, but its figures may mislead."""


@dataclass
class Log:
    """What a reading did.

    Attributes:
        left_out: (what, why) pairs.
        notes: Assumptions.
        warnings: What may mislead.
        remedies: For some warnings, flags that are more likely right than not.
        used: What each column was taken for, by its name.
        unused: Why each other column was left out, by its name.
    """

    left_out: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    remedies: dict[str, Flags] = field(default_factory=dict)
    used: dict[str, str] = field(default_factory=dict)
    unused: dict[str, str] = field(default_factory=dict)

    def leave(self, what: str, why: str) -> None:
        self.left_out.append((what, why))

    def leave_column(self, name: str, why: str) -> None:
        self.unused[name] = why
        self.leave(f"column {quoted(name)}", why)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str, remedy: Flags | None = None) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
        if remedy:
            self.remedies[text] = remedy

    def extend(self, other: "Log", where: str = "") -> None:
        """Add the entries of `other`, saying `where` its rows and columns were left out."""
        self.left_out += [(what + where, why) for what, why in other.left_out]
        self.notes = list(dict.fromkeys(self.notes + other.notes))
        self.warnings = list(dict.fromkeys(self.warnings + other.warnings))
        self.remedies |= other.remedies
