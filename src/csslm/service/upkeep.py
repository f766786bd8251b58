"""What is done for a monitor beside its scoring: fits, new model files, checkpoints and pruning."""

import hashlib
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from csslm.history.clock import DAY
from csslm.model_file.contents import SavedMonitor
from csslm.monitor.alerting.policy import SETTINGS, Policy
from csslm.monitor.fitted import DEFAULT_RATE
from csslm.monitor.state import ANOMALY
from csslm.service.config import MonitorConfig
from csslm.service.fit_process import Fit, Order
from csslm.service.gathering import Tally
from csslm.service.runner import Runner, under_the_policy
from csslm.service.running_model import RunningModel
from csslm.service.store.checkpoints import monitor_in

# After a failure, the next fit waits so many seconds, or so many times as long as that one took.
_PAUSE, _TIMES_AS_LONG = 30.0, 10.0


class Upkeep:
    """One thread calls it."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._config, self._tally = runner, runner.config, Tally(runner.config)
        self._fit: Fit | None = None
        self._began = 0.0
        self._pruned = float("-inf")
        self._fitted_to = float("-inf")
        self._failure: tuple[float, Exception] | None = None
        self._model_file: Any = None
        #: What a monitor without a model is waiting for, and what the user should know of the latest model.
        self.waiting, self.notes = "It is starting.", list[str]()
        self._settings = dict(self._config.fit) | {"time": self._config.time}
        self._rate = self._config.policy.get("false_alarm_rate", DEFAULT_RATE)

    @property
    def is_fitting(self) -> bool:
        return self._fit is not None

    def start(self) -> None:
        self._runner.restore()
        self._runner.follow_the_policy(self._runner.checkpoints.facts.get("as_fitted", {}))
        if self._config.model is not None:
            self._follow(self._config.model)

    def turn(self) -> None:
        """Do whatever is due. A failure to get a new model is raised again until one has been got."""
        runner = self._runner
        if runner.is_checkpoint_due:
            runner.checkpoint()
        if not self.is_fitting and runner.age > self._pruned + min(60e6, self._config.history / 50):
            runner.prune()
            self._pruned = runner.age
        if self._failure is None or self.is_fitting or time.monotonic() > self._failure[0]:
            try:
                self._follow(self._config.model) if self._config.model else self._keep_fitted()
            except (ValueError, OSError) as error:
                took = (time.monotonic() - self._began) * self.is_fitting
                self._failure = time.monotonic() + max(_PAUSE, _TIMES_AS_LONG * took), error
                self.close()
        if self._failure is not None:
            raise self._failure[1].with_traceback(None)

    def close(self) -> None:
        if self._fit is not None:
            self._fit.close()
        self._fit = None

    def _follow(self, path: Path) -> None:
        """Take up the user's model file whenever it has changed."""
        runner, stamp = self._runner, path.is_file() and (path.stat().st_mtime_ns, path.stat().st_size)
        if stamp != self._model_file:
            digest = stamp and hashlib.sha256(path.read_bytes()).hexdigest()
            if runner.running is None or digest != runner.checkpoints.facts.get("origin"):
                saved = check_model(self._config)
                assert saved is not None
                after = 0 if runner.running else runner.last_entry
                self._adopt(saved, after, {"origin": digest, "earliest": saved.state.last})
        self._model_file, self._failure = stamp, None

    def _adopt(self, saved: SavedMonitor, after: int, facts: dict[str, Any]) -> None:
        self._runner.adopt(saved, after, facts | {"as_fitted": {name: saved.parameters[name] for name in SETTINGS}})
        running = self._runner.model()
        self._fitted_to = running.engine.now
        self.notes = [*running.model.uncertified(), *running.model.notes, *running.scorer.notes(), *running.unread]
        self._failure = None

    def _keep_fitted(self) -> None:
        if self._fit is None:
            if self._is_fit_due():
                self._fit, self._began = Fit(self._order()), time.monotonic()
                self.waiting = "It is fitting its first model."
        elif self._fit.is_done():
            saved = monitor_in(Path(self._fit.order.output))
            saved = replace(saved, parameters=saved.parameters | {"false_alarm_rate": DEFAULT_RATE})
            self._adopt(saved, self._fit.order.until, {"origin": [self._settings, self._rate], "earliest": None})
            self.close()

    def _is_fit_due(self) -> bool:
        """After a long stop little history is left, and the old model is better than one of that."""
        runner = self._runner
        if runner.is_catching_up:
            self.waiting = "It is reading the history."
            return False
        if (running := runner.running) is not None and not self._is_outdated(running):
            return False
        self._tally.update(runner.journal, runner.last_entry)
        self.waiting = (shortfall := self._tally.shortfall()) or self.waiting
        fitted = running.model.training.last - running.model.training.first if running else 0.0
        return shortfall is None and 2 * self._tally.span >= min(fitted, self._config.history)

    def _is_outdated(self, running: RunningModel) -> bool:
        """A short history is fitted again each time that it has doubled, and a fleet with newcomers each day."""
        runner, config, (first, last, *_) = self._runner, self._config, running.model.training
        if runner.checkpoints.facts["origin"] != [self._settings, self._rate]:
            return True
        if (
            not running.parameters["adapt"]
            or config.refit == float("inf")
            or running.model.watched.clock.kind != "date"
        ):
            return False
        wait = min(config.refit, last - first) if 2 * (last - first) <= config.history else config.refit
        if running.model.has_members and len(running.entities) > len(running.model.expected):
            wait = min(wait, DAY)
        return running.engine.now - last >= wait and running.engine.now > self._fitted_to

    def _order(self) -> Order:
        """Muted rows and open faults are left out, and what a person has confirmed is a labelled anomaly."""
        runner = self._runner
        left_out = list[Any]()
        confirmed = list[Any]()
        clock = None
        with runner.lock:
            until, self._tally = runner.last_entry, Tally(self._config)
            if (running := runner.running) is not None and running.model.watched.keys == self._config.by:
                state, clock = running.engine.state, asdict(running.model.watched.clock)
                faults = [each for each in (*state.open_incidents, *state.past) if not each.is_silence]
                confirmed = [(each.start, each.end, running.keys_of(each)) for each in faults if each.answer == ANOMALY]
                unsure = [each for each in faults if each.is_open and running.model.shape != "events"]
                left_out = [*state.mutes, *((each.start, float("inf"), running.keys_of(each)) for each in unsure)]
        files = str(runner.database.path.resolve()), self._config.name, str(runner.checkpoints.new_path().resolve())
        since = runner.age - self._config.history
        return Order(*files, until, since, self._settings, self._rate, left_out, confirmed, clock)


def check_model(config: MonitorConfig) -> SavedMonitor | None:
    """Read the user's model, if there is one. The service's file may name its time and keys again, but no others."""
    if (path := config.model) is None:
        return None
    named = config.fit
    watched = (saved := monitor_in(path)).fitted.watched
    for key, has in (("time", watched.time), ("by", watched.keys)):
        if named.get(key, has) != has:
            raise ValueError(f"{key} is {named[key]!r}, but {path} was fitted with {has!r}. Leave {key} out.")
    Policy.of(saved.fitted, under_the_policy(saved, config).parameters)
    return saved
