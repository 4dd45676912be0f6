from sqlalchemy.testing import exclusions
from sqlalchemy.testing.requirements import SuiteRequirements


class Requirements(SuiteRequirements):
    """Claims every optional feature, so that PostgreSQL's own results decide which tests count."""

    def __getattribute__(self, name: str) -> object:
        value = super().__getattribute__(name)
        is_absent = name in ("two_phase_transactions", "denormalized_names")
        return exclusions.open() if isinstance(value, exclusions.compound) and not is_absent else value

    def get_isolation_levels(self, config: object) -> dict[str, object]:
        levels = ["READ UNCOMMITTED", "READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE", "AUTOCOMMIT"]
        return {"default": "READ COMMITTED", "supported": levels}

    def get_order_by_collation(self, config: object) -> str:
        return "POSIX"
