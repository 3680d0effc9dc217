"""What a step wants its user to know."""

from dataclasses import dataclass, field


@dataclass
class Notes:
    """Collected while a step runs; they end up in its sidecars and in the report."""

    warnings: list[str] = field(default_factory=list)
    inferred: list[str] = field(default_factory=list)

    def warn(self, *texts: str) -> None:
        """Something that may make the result wrong."""
        self.warnings += [text for text in dict.fromkeys(texts) if text not in self.warnings]

    def infer(self, *texts: str) -> None:
        """Something that the input did not state and that was worked out."""
        self.inferred += [text for text in dict.fromkeys(texts) if text not in self.inferred]
