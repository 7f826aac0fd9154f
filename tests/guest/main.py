"""Runs the scenarios inside the guest, reporting each as it ends."""

import sys
import time
import unittest
from collections.abc import Iterator
from pathlib import Path


def flattened(suite: unittest.TestSuite) -> Iterator[unittest.TestCase]:
    for test in suite:
        yield from flattened(test) if isinstance(test, unittest.TestSuite) else [test]


def main(words: list[str]) -> bool:
    loader = unittest.TestLoader()
    loader.testNamePatterns = [f"*{word}*" for word in words] or None
    passed = failed = 0
    for test in flattened(loader.discover(str(Path(__file__).parent))):
        started, result = time.monotonic(), unittest.TestResult()
        test.run(result)
        for _, trace in result.errors + result.failures:
            print(trace)
        verdict = "ok" if result.wasSuccessful() else "FAILED"
        print(f"{verdict:6} {time.monotonic() - started:3.0f}s {test.id()}", flush=True)
        passed += result.wasSuccessful()
        failed += not result.wasSuccessful()
    print(f"guest: {passed} passed, {failed} failed")
    return passed > 0 and failed == 0


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
