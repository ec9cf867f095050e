"""Ctrl-C, SIGTERM and a closed terminal (SIGHUP): finish the update, save a checkpoint, and stop."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from transformers import TrainerCallback


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int, saved: str | None) -> None:
        super().__init__(f"Stopped, and saved {saved}." if saved else "Stopped.")
        self.status = 128 + number  # as a shell reports a signal


def _signals() -> list[int]:
    """Windows has SIGBREAK, for Ctrl-Break, and no SIGHUP. Under `nohup`, SIGHUP must stay ignored."""
    others = [getattr(signal, name) for name in ("SIGHUP", "SIGBREAK") if hasattr(signal, name)]
    return [signal.SIGINT, signal.SIGTERM, *(other for other in others if signal.getsignal(other) != signal.SIG_IGN)]


class Stopper(TrainerCallback):
    """Turns a signal into a checkpoint and then `Stopped`. It must follow the callback that marks checkpoints."""

    def __init__(self, accelerator: Any) -> None:
        self.accelerator = accelerator
        self.received = self.agreed = 0  # a signal's number: in this process, and in any

    @contextmanager
    def listening(self) -> Iterator[None]:
        numbers = _signals() if threading.current_thread() is threading.main_thread() else []
        self.process = os.getpid()
        earlier = {number: signal.signal(number, self._receive) for number in numbers}
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def raise_if_asked(self) -> None:
        if number := self._asked():
            raise Stopped(number, None)

    def _receive(self, number: int, frame: Any) -> None:
        if os.getpid() != self.process:  # a worker of the data loader, which the update still needs
            return
        # A launcher and a scheduler may each send SIGTERM, so only a second Ctrl-C stops at once.
        if self.received == number == signal.SIGINT:
            raise Stopped(number, None)
        self.received = number
        if self.accelerator.is_main_process:  # not through a stream, which the signal may have interrupted
            with suppress(OSError):  # the terminal or the pipe may be gone
                os.write(2, b"\nSaving a checkpoint after this update. Ctrl-C twice stops without one.\n")

    def _asked(self) -> int:
        if self.accelerator.num_processes == 1:
            return self.received
        return int(self.accelerator.gather(torch.tensor([self.received], device=self.accelerator.device)).max())

    def _save_if_asked(self, control: Any) -> None:
        self.agreed = self._asked()
        control.should_save = control.should_save or bool(self.agreed)

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.has_stepped = False

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.has_stepped = True

    def on_prediction_step(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self.received and not self.has_stepped and args.world_size == 1:  # there is nothing to save yet
            raise Stopped(self.received, None)

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if state.epoch % 1:  # an epoch's own evaluation comes first, since a resumed run would not repeat it
            self._save_if_asked(control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self.has_stepped:
            self._save_if_asked(control)

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self.agreed:
            self.accelerator.wait_for_everyone()  # a launcher kills the others once one process has ended
            raise Stopped(self.agreed, os.path.join(args.output_dir, f"checkpoint-{state.global_step}"))
