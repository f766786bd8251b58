"""Other budgets, tried on the same evidence, to show what each would have reported."""

from csslm.monitor.alerting.book import Book
from csslm.monitor.alerting.incidents import Tracker
from csslm.monitor.alerting.policy import Policy
from csslm.monitor.alerting.silences import MissedDeadline
from csslm.monitor.fitted import Fitted
from csslm.monitor.ingest.arrivals import Arrivals
from csslm.monitor.scoring.protocol import Evidence
from csslm.monitor.state import Incident, State
from csslm.monitor.verdicts import Verdicts


class Trials:
    def __init__(self, model: Fitted, policy: Policy, state: State, budgets: list[str | None]) -> None:
        self._model, self._policies = model, {budget: policy.with_a_budget(budget, model) for budget in budgets}
        self._states = dict.fromkeys(budgets, state)
        #: By budget and id.
        self.incidents: dict[str | None, dict[int, Incident]] = {budget: {} for budget in budgets}

    def follow(self, evidence: Evidence, arrivals: Arrivals, lapses: list[MissedDeadline]) -> None:
        for budget, policy in self._policies.items():
            book = Book(self._model, policy, self._states[budget], [], self.incidents[budget])
            copied = Verdicts._make(field.copy() for field in evidence.verdicts)
            Tracker(book, evidence._replace(verdicts=copied)).follow(arrivals, lapses)
            self._states[budget] = book.taken_into(self._states[budget])
