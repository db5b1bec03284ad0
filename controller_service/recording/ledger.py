"""Internal: which batches the writer has stored, so that a new writer can take over from it."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from controller_service.recording.batch import ActionNote, AlarmNote, Batch, Loss, Receipt


@dataclass
class _Account:
    """One track. `gap`, `alarms` and `actions` are owed to its next batch."""

    introduced: bool = False
    has_snapshot: bool = False
    stem: str | None = None
    part: int = 0
    standing: Sequence[AlarmNote] = ()
    gap: int | None = None
    alarms: list[AlarmNote] = field(default_factory=list)
    actions: list[ActionNote] = field(default_factory=list)


class _Sent(NamedTuple):
    track: int
    ticks: int
    gap: int
    alarms: Sequence[AlarmNote]
    actions: Sequence[ActionNote]
    last: bool


class Ledger:
    """One thread may `enter` while another `confirm`s, and any may take the first of `losses`."""

    def __init__(self) -> None:
        self.losses: deque[Loss] = deque()
        self._accounts: dict[int, _Account] = {}
        self._unconfirmed: deque[_Sent] = deque()

    def enter(self, batch: Batch) -> Batch:
        """Note a batch that is about to leave, and return it as the present writer needs it."""
        account = self._accounts.setdefault(batch.track, _Account())
        alarms = [*account.alarms, *batch.alarms]
        actions = [*account.actions, *batch.actions]
        gap = batch.gap if account.gap is None else account.gap + (batch.gap or 0)
        batch = batch._replace(
            loop=None if account.introduced else batch.loop,
            after=(account.stem, account.part),
            # A file that a new writer has begun must get a snapshot before it ends.
            rotate=batch.rotate and account.has_snapshot,
            gap=gap,
            alarms=alarms,
            actions=actions,
        )
        account.introduced, account.gap, account.alarms, account.actions = True, None, [], []
        account.has_snapshot |= batch.snapshot is not None
        self._unconfirmed.append(
            _Sent(batch.track, batch.ticks, gap or 0, alarms, actions, batch.last)
        )
        return batch

    def confirm(self, receipt: Receipt) -> None:
        """The writer is done with the oldest batch that it had."""
        sent = self._unconfirmed.popleft()
        account = self._accounts[sent.track]
        account.stem, account.part = receipt.stem, receipt.part
        account.standing = sent.alarms[-1:] or account.standing
        if receipt.failure is not None:
            self.losses.append(Loss(sent.track, sent.ticks, receipt.failure))
        if sent.last:
            del self._accounts[sent.track]

    def write_off(self) -> None:
        """The writer has ended, and what it had not confirmed is lost."""
        for track, account in list(self._accounts.items()):
            lost = [sent for sent in self._unconfirmed if sent.track == track]
            ticks = sum(sent.ticks for sent in lost)
            # Also without a lost tick: the track must know that its next file needs a snapshot.
            self.losses.append(Loss(track, ticks, None))
            account.introduced = account.has_snapshot = False
            account.gap = (account.gap or 0) + ticks + sum(sent.gap for sent in lost)
            notes = (note for sent in lost for note in sent.alarms)
            account.alarms = [*account.standing, *account.alarms, *notes]
            account.standing = ()
            account.actions += (note for sent in lost for note in sent.actions)
            if any(sent.last for sent in lost):
                del self._accounts[track]
        self._unconfirmed.clear()
