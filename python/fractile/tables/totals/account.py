"""What was read, in words."""

from dataclasses import dataclass, field


def counted(count: float, noun: str) -> str:
    """Such as "1 line" or "1,200 lines"."""
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


@dataclass
class Account:
    """The steps add to it as they go."""

    overview: list[str] = field(default_factory=list)
    """What any file would get."""
    left_out: dict[str, int] = field(default_factory=dict)
    """How many lines, by reason."""
    remarks: list[str] = field(default_factory=list)
    """Whatever else was changed, or is in doubt."""

    def leave_out(self, count: int, reason: str) -> None:
        if count:
            self.left_out[reason] = self.left_out.get(reason, 0) + count

    @property
    def warnings(self) -> list[str]:
        reasons = "; ".join(f"{counted(count, 'line')} {reason}" for reason, count in self.left_out.items())
        return [f"Left out: {reasons}.", *self.remarks] if reasons else self.remarks

    @property
    def sentences(self) -> list[str]:
        return [*self.overview, *self.warnings]
