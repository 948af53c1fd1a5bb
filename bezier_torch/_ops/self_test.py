"""A device's kernels are used only once they have passed a trial, which its first use sets off."""

import threading
import warnings
from collections.abc import Callable

import torch

from .._support.tracing import is_recording


class SelfTest:
    run: Callable[[torch.device], None]  # It raises unless the kernels are right. The package's top sets it.

    def __init__(self) -> None:
        self.faults: dict[str, str | None] = {}  # by device, once it has been tried
        self._lock, self._thread = threading.Lock(), threading.local()

    def passes(self, device: str, known_fault: str | None = None) -> bool:
        """While no trial can run, kernels without a known fault are trusted."""
        if device not in self.faults:
            if hasattr(self._thread, "is_testing") or is_recording():
                return known_fault is None
            self._judge(device, known_fault)
        return self.faults[device] is None

    def _judge(self, device: str, known_fault: str | None) -> None:
        with self._lock:
            if device in self.faults:
                return
            self.faults[device] = fault = known_fault or self._fault_of(device)
        if fault is not None:
            message = f"bezier_torch runs tensors on {device} on the slow reference path, without its kernels: {fault}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _fault_of(self, device: str) -> str | None:
        errors: list[Exception] = []

        def run() -> None:
            self._thread.is_testing = True
            try:
                # Autograd would hand the backward pass to a thread of its own, which would wait for this trial.
                with torch.autograd.set_multithreading_enabled(False):
                    self.run(torch.device(device))
            except Exception as error:
                errors.append(error)

        # A new thread knows nothing of the caller's tracer, transforms, autocast, grad mode or default device.
        thread = threading.Thread(target=run)
        thread.start()
        thread.join()
        if errors and isinstance(errors[0], torch.OutOfMemoryError):  # which says nothing of the kernels
            raise errors[0]
        return str(errors[0]) or type(errors[0]).__name__ if errors else None


self_test = SelfTest()
