"""Tests a device's kernels at its first use, so that they are only used where they give right results."""

import threading
import warnings
from collections.abc import Callable

import torch

from .._support.tracing import is_recording


class SelfTest:
    """Runs the self-test once for each device, and remembers the outcome."""

    run: Callable[[torch.device], None]  # It raises unless the kernels are right. `bezier_torch._self_test` sets it.

    def __init__(self) -> None:
        self.faults: dict[str, str | None] = {}  # for each tested device, what went wrong or None
        self._lock, self._thread = threading.Lock(), threading.local()

    def passes(self, device: str, known_fault: str | None = None) -> bool:
        """Says whether a device's kernels may be used. If no test can run now, only a known fault forbids that."""
        if device not in self.faults:
            if hasattr(self._thread, "is_testing") or is_recording():
                return known_fault is None
            self._test_once(device, known_fault)
        return self.faults[device] is None

    def _test_once(self, device: str, known_fault: str | None) -> None:
        with self._lock:
            if device in self.faults:
                return
            self.faults[device] = fault = known_fault or self._fault_of(device)
        if fault is not None:
            message = f"bezier_torch runs tensors on {device} on the slow reference path, without its kernels: {fault}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _fault_of(self, device: str) -> str | None:
        """Runs the test, and returns the message of its error, or None if it passes."""
        errors: list[Exception] = []

        def run() -> None:
            self._thread.is_testing = True
            try:
                # Autograd would hand the backward pass to a thread of its own, which would wait for this test.
                with torch.autograd.set_multithreading_enabled(False):
                    self.run(torch.device(device))
            except Exception as error:
                errors.append(error)

        # A new thread knows nothing of the caller's tracer, transforms, autocast, grad mode or default device.
        thread = threading.Thread(target=run)
        thread.start()
        thread.join()
        if errors and isinstance(errors[0], torch.OutOfMemoryError):  # That is no fault of the kernels.
            raise errors[0]
        return (str(errors[0]) or type(errors[0]).__name__) if errors else None


self_test = SelfTest()
