"""The report that tells the user what was read, changed and left out while receipt lines were totalled."""

from dataclasses import dataclass, field


def counted(count: float, noun: str) -> str:
    """Format a count with its noun in the singular or plural, such as "1 line" or "1,200 lines"."""
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


@dataclass
class Account:
    """A report for the user on what was read, changed and left out. Each step of the totalling adds to it."""

    overview: list[str] = field(default_factory=list)
    """Routine sentences that describe the input and are not warnings."""
    left_out: dict[str, int] = field(default_factory=dict)
    """The number of lines that were left out, by reason."""
    remarks: list[str] = field(default_factory=list)
    """Warnings about anything else that was changed or looks doubtful."""

    def leave_out(self, count: int, reason: str) -> None:
        """Record that `count` more lines were left out for this reason."""
        if count:
            self.left_out[reason] = self.left_out.get(reason, 0) + count

    @property
    def warnings(self) -> list[str]:
        """The sentences to warn the user with: one on the lines that were left out, if any, and then the remarks."""
        reasons = "; ".join(f"{counted(count, 'line')} {reason}" for reason, count in self.left_out.items())
        return [f"Left out: {reasons}.", *self.remarks] if reasons else self.remarks

    @property
    def sentences(self) -> list[str]:
        """The whole report: the overview, followed by the warnings."""
        return [*self.overview, *self.warnings]
